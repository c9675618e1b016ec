"""Filling gaps in a model's input from the past alone."""

import numpy as np


def fill_from_past(values: np.ndarray, period: int) -> np.ndarray:
    """Fill [rows, steps] in place with the latest reading a whole number of periods before, else the latest.

    No step reads a later one, so one filled array serves every origin. What precedes a row's first
    reading stays NaN.
    """
    begins_a_gap = _gap_starts(values)
    if not len(rows := np.flatnonzero(begins_a_gap.any(axis=1))):
        return values
    # No fill comes from further back than a period before the first gap.
    first = max(int(begins_a_gap.any(axis=0).argmax()) + 1 - period, 0)
    rest = values[rows, first:]
    for start in range(period, rest.shape[1], period):
        later = rest[:, start : start + period]
        np.copyto(later, rest[:, start - period :][:, : later.shape[1]], where=np.isnan(later))
    for row in np.flatnonzero(_gap_starts(rest).any(axis=1)):
        rest[row] = rest[
            row, np.maximum.accumulate(np.where(np.isnan(rest[row]), 0, np.arange(rest.shape[1])))
        ]
    values[rows, first:] = rest
    return values


def _gap_starts(values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values)
    return missing[:, 1:] > missing[:, :-1]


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
