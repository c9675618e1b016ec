"""metercast: train, test and run electrical load forecasters."""

__version__ = "0.1.0"
__all__ = ["__version__"]
