"""Scores of the forecasts as they were issued, and alerts. Nothing here needs torch."""
