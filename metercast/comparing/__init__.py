"""Grids of runs, their comparison, and the recommendation."""
