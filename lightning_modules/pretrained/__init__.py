"""The weights that come with metercast, and their format."""
