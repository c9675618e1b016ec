"""From the settings to a Panel that is ready for a model. `steps.py` runs the steps in order."""
