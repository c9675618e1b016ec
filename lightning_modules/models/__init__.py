"""A thin Forecaster per architecture, in a file per family."""
