"""Optuna studies: their samplers, storage, trials and workers."""
