"""How several layers make one image."""
