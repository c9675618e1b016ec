"""Forecasts of a trained model, in memory."""
