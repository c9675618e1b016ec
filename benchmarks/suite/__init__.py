"""Forecasting tasks as utilities run them, on fleets that the shipped weights have not seen."""
