"""The columns of a Table that name the meters and hold the load."""
