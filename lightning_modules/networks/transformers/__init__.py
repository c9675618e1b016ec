"""Networks that are built on attention."""
