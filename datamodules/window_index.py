"""Numbering windows without storing them."""

from collections.abc import Iterable

import numpy as np


def runs(flags: np.ndarray) -> np.ndarray:
    """[runs, 2]: where each run of True starts and stops."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class WindowIndex:
    """Maps 0..n-1 to (row, origin) pairs. Stores runs of origins, so its size follows the number of gaps."""

    def __init__(self, chosen: Iterable[np.ndarray], origins: range) -> None:
        """`chosen` gives, row by row, a bool for each of the origins."""
        self._origins = origins
        spans = [runs(row) for row in chosen]
        self._row = np.repeat(np.arange(len(spans)), [len(row) for row in spans])
        starts, stops = np.concatenate(spans).T
        self._ends = np.cumsum(stops - starts)
        self._shift = stops - self._ends

    def __len__(self) -> int:
        return int(self._ends[-1]) if len(self._ends) else 0

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run = np.searchsorted(self._ends, positions, side="right")
        return self._row[run], self._origins.start + (positions + self._shift[run]) * self._origins.step


def any_within(observed: np.ndarray, origins: range, start: int, stop: int) -> np.ndarray:
    """Whether [..., steps] holds a reading in [origin + start, origin + stop), for each origin."""
    counts = np.cumsum(observed, axis=-1, dtype=np.int32)
    counts = np.concatenate([np.zeros_like(counts[..., :1]), counts], axis=-1)
    at = np.arange(origins.start, origins.stop, origins.step)
    return counts.take(at + stop, axis=-1, mode="clip") > counts.take(at + start, axis=-1, mode="clip")
