"""Which series share a model."""
