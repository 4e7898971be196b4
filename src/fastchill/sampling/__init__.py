"""Markov chains for any energy and preconditioner."""
