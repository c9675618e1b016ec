"""Forecasts in real units, with their intervals, totals and metrics."""
