"""Quantiles of many short rows with gaps. NumPy's `nanquantile` loops over the rows in Python."""

import numpy as np


def quantiles(values: np.ndarray, *levels: float) -> np.ndarray:
    """Return [levels, ...]: the quantiles along the last axis without its NaNs, or NaN if it has no other."""
    ordered = np.sort(values, axis=-1)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
    places = last * np.array(levels, dtype=np.float32)
    below, above = (np.take_along_axis(ordered, at(places).astype(int), -1) for at in (np.floor, np.ceil))
    return np.moveaxis(below + (above - below) * (places % 1).astype(values.dtype), -1, 0)
