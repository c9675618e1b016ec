"""The Forecaster base classes and a thin subclass per architecture."""
