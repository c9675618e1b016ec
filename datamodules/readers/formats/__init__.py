"""File formats: from a path or a DataFrame to Tables."""
