"""Filling gaps in a model's input from the past alone."""

import numpy as np


def fill_from_past(values: np.ndarray, period: int) -> np.ndarray:
    """Fill [rows, steps] in place with the latest reading a whole number of periods before, else the latest.

    No step reads a later one, so one filled array serves every origin. What precedes a row's first
    reading stays NaN.
    """
    steps = values.shape[1]
    for row in values:
        if np.isnan(row).any():
            by_period = np.pad(row, (0, -steps % period), constant_values=np.nan).reshape(-1, period)
            row[:] = _carry_forward(_carry_forward(by_period).reshape(-1, 1))[:steps, 0]
    return values


def _carry_forward(values: np.ndarray) -> np.ndarray:
    latest = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(latest, axis=0), axis=0)
