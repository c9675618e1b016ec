"""Make the plan for a table from its names and values, or ask. `sniff.py` runs the steps."""
