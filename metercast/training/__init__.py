"""`fit(RunConfig)`, with its trainers, callbacks, scoring and processes."""
