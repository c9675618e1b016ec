"""Every check of the weather and of other covariates: their gaps, age, unit, range and timing."""
