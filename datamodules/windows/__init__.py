"""Windows of a prepared Panel, and the loaders that cut them into Batches."""
