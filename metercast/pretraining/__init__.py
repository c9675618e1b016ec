"""Pretraining of the DayTransformer: the corpus, its augmentations, and the training."""
