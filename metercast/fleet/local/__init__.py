"""Pieces in files, and worker processes for them."""
