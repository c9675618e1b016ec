"""The files beside the load: covariates, holidays and the table of meters."""
