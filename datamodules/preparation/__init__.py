"""The split, the scalers and the grouping that are learned from the training part."""
