"""Run a plan on a table, without guessing. `apply.py` runs the steps."""
