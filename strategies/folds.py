"""Cross-validation over series."""

import hashlib
from collections.abc import Sequence

import numpy as np


def assign_folds(names: Sequence[str], folds: int) -> np.ndarray:
    """Return even folds from 1. They depend on the names alone, so every model and seed gets the same."""
    order = np.argsort([hashlib.blake2b(name.encode()).hexdigest() for name in names])
    return np.argsort(order) % folds + 1
