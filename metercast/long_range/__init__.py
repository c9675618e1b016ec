"""Forecasts of months and years, and of daily readings, from each meter's own past and without training."""

NAME_ENDING = "-long-range"
"""What follows the name of the weights in that of a forecast beyond the near days."""
