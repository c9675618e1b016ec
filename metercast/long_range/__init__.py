"""Forecasts of months and years, and of daily readings, from each meter's own past and without training."""
