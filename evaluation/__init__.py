"""Scores of forecasts. Knows arrays and tables, never models."""
