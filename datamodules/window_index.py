"""Numbering windows without storing them."""

from collections.abc import Iterable

import numpy as np


def runs(flags: np.ndarray) -> np.ndarray:
    """[runs, 2]: where each run of True starts and stops."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class WindowIndex:
    """Maps 0..n-1 to (row, origin) pairs. Stores runs of origins, so its size follows the number of gaps."""

    def __init__(self, chosen: Iterable[np.ndarray], origins: np.ndarray) -> None:
        """`chosen` gives a bool for each row and origin, some rows at a time."""
        self._origins, width = origins, len(origins) + 1
        spans, rows = [], 0
        for chunk in chosen:
            # A False after each row keeps its last run apart from the next row's first.
            spans.append(runs(np.pad(chunk, ((0, 0), (0, 1))).ravel()) + rows * width)
            rows += len(chunk)
        starts, stops = np.concatenate(spans).T
        self._row = starts // width
        self._ends = np.cumsum(stops - starts)
        self._shift = stops - self._row * width - self._ends

    def __len__(self) -> int:
        return int(self._ends[-1]) if len(self._ends) else 0

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run = np.searchsorted(self._ends, positions, side="right")
        return self._row[run], self._origins[positions + self._shift[run]]


def any_within(observed: np.ndarray, origins: np.ndarray, start: int, stop: int | np.ndarray) -> np.ndarray:
    """Whether [..., steps] holds a reading in [origin + start, origin + stop), for each origin."""
    starts, stops = (np.clip(origins + each, 0, observed.shape[-1]) for each in (start, stop))
    first = starts.min(initial=observed.shape[-1])
    needed = observed[..., first : stops.max(initial=0)]
    if needed.all():
        return np.broadcast_to(stops > starts, (*observed.shape[:-1], len(origins)))
    counts = np.zeros((*needed.shape[:-1], needed.shape[-1] + 1), dtype=np.int32)
    np.cumsum(needed, axis=-1, out=counts[..., 1:])
    return counts.take(stops - first, axis=-1) > counts.take(starts - first, axis=-1)
