"""Finding the layers of a scene."""
