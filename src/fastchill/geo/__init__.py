"""Axes, grids, projections, and pixels as metres per second."""
