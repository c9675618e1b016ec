"""Filling gaps in a model's input from the past alone."""

import numpy as np


def fill_from_past(values: np.ndarray, period: int) -> np.ndarray:
    """Fill [rows, steps] in place with the latest reading a whole number of periods before, else the latest.

    No step reads a later one, so one filled array serves every origin. What precedes a row's first
    reading stays NaN.
    """
    missing = np.isnan(values)
    begins_a_gap = missing[:, 1:] > missing[:, :-1]
    for row in np.flatnonzero(begins_a_gap.any(axis=1)):
        # No fill comes from further back than a period before the first gap.
        rest = values[row, max(begins_a_gap[row].argmax() + 1 - period, 0) :]
        by_period = np.full((-(-len(rest) // period), period), np.nan, values.dtype)
        by_period.ravel()[: len(rest)] = rest
        rest[:] = _carry_forward(_carry_forward(by_period).reshape(-1, 1))[: len(rest), 0]
    return values


def _carry_forward(values: np.ndarray) -> np.ndarray:
    latest = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return values[np.maximum.accumulate(latest, axis=0), np.arange(values.shape[1])]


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
