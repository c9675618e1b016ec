"""Pictures, pages and tables for the terminal."""
