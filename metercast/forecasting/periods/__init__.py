"""Figures of days and months, which come from sample paths of the load."""
