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


def runs(flags: np.ndarray) -> np.ndarray:
    """Return where each run of True starts and stops, as [runs, 2]."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def any_within(observed: np.ndarray, origins: np.ndarray, start: int, stop: int | np.ndarray) -> np.ndarray:
    """Return, per origin, whether [..., steps] holds a reading in [origin + start, origin + stop)."""
    starts, stops = (np.clip(origins + offset, 0, observed.shape[-1]) for offset in (start, stop))
    first = starts.min(initial=observed.shape[-1])
    needed = observed[..., first : stops.max(initial=0)]
    if needed.all():
        return np.broadcast_to(stops > starts, (*observed.shape[:-1], len(origins)))
    counts = np.zeros((*needed.shape[:-1], needed.shape[-1] + 1), dtype=np.int32)
    np.cumsum(needed, axis=-1, out=counts[..., 1:])
    return counts.take(stops - first, axis=-1) > counts.take(starts - first, axis=-1)
