"""Observations, parameters, fBm operators and the posterior."""
