"""Weather and other covariates: their names and units, their files, and how they join the load."""
