"""Faults in readings, and the masking of them."""
