"""Baselines, tests of significance and rankings, from arrays and tables."""
