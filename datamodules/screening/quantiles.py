"""Quantiles of many short rows with gaps. NumPy's `nanquantile` loops over the rows in Python."""

import numpy as np


def quantiles(values: np.ndarray, *levels: float) -> np.ndarray:
    """Return [levels, ...]: the quantiles along the last axis without its NaNs, or NaN if it has no other."""
    width = values.shape[-1]
    ordered = np.sort(values.reshape(-1, width), axis=-1)  # NaN comes last.
    known = np.where(np.isnan(ordered[:, -1]), np.isnan(ordered).argmax(axis=-1), width)
    places = np.array(levels)[:, None] * np.maximum(known - 1, 0)
    below = places.astype(int)
    share, at = (places - below).astype(values.dtype), below + width * np.arange(len(ordered))
    lower, upper = ordered.take(at), ordered.take(at + (share > 0))
    return np.asarray(lower + (upper - lower) * share).reshape(len(levels), *values.shape[:-1])
