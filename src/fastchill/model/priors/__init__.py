"""The priors, as values that learn."""
