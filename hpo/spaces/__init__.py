"""Search spaces, and the search that a command line describes."""
