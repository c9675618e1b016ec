"""Forecasts of a covariate with the times that they were issued, so that no origin sees a later one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

ALWAYS = -1
"""The step of issue of a value that is known before any origin."""
STEP_BITS = 22
"""A step's bits in a 64-bit key: 40 years of five minutes, for each of half a million rows."""


@dataclass(frozen=True)
class IssuedValues:
    """Records sorted by row, step and issue. Their number follows the file, not origins times horizon."""

    row: np.ndarray
    step: np.ndarray
    made: np.ndarray
    """The step during which the value was issued."""
    value: np.ndarray
    rows: np.ndarray
    """The row that serves each series, or -1. One entry where all share it."""
    dated: bool = True
    """False for a file without times of issue, whose values count as always known."""

    @classmethod
    def of(cls, row: np.ndarray, step: np.ndarray, made: np.ndarray, value: np.ndarray) -> "IssuedValues":
        """Sort the usable records. Among those of one row, step and step of issue, the last one counts."""
        useful = np.flatnonzero(~np.isnan(value) & (step >= 0) & (made <= step))
        order = useful[np.lexsort((made[useful], step[useful], row[useful]))]
        made = np.maximum(made[order], ALWAYS)
        return cls(row[order], step[order], made, value[order].astype(np.float32), np.zeros(1, np.int64))

    @classmethod
    def undated(cls, values: np.ndarray) -> "IssuedValues":
        row, step = np.nonzero(~np.isnan(values))
        made = np.full(len(row), ALWAYS)
        return cls(row, step, made, values[row, step], np.arange(len(values)), dated=False)

    @classmethod
    def joined(cls, parts: Sequence["IssuedValues"]) -> "IssuedValues":
        """Concatenate parts that have the same `rows`."""
        records = [(part.row, part.step, part.made, part.value) for part in parts]
        fields = map(np.concatenate, zip(*records, strict=True))
        return replace(cls.of(*fields), rows=parts[0].rows)

    def from_step(self, first: int) -> "IssuedValues":
        moved = self.of(self.row, self.step - first, self.made - first, self.value)
        return replace(moved, rows=self.rows, dated=self.dated)

    def latest(self, rows: int) -> np.ndarray:
        """Return each step's last forecast as [rows, steps]. Any later origin may look back on it."""
        values = np.full((rows, int(self.step.max(initial=-1)) + 1), np.nan, dtype=np.float32)
        is_last = np.diff(self._keys >> STEP_BITS, append=-1) != 0
        values[self.row[is_last], self.step[is_last]] = self.value[is_last]
        return values

    def seen_from(self, series: np.ndarray, origins: np.ndarray, horizon: int, delay: int) -> np.ndarray:
        """Return [windows, channels, horizon]: the latest issued before origin + `delay`, or NaN."""
        found = self.find(series, origins, horizon, delay)
        if not len(self.value):
            return np.full(found.shape, np.nan, dtype=np.float32)
        return np.where(found >= 0, self.value[found], np.nan)

    def find(self, series: np.ndarray, origins: np.ndarray, horizon: int, delay: int) -> np.ndarray:
        """Return the positions of the records that `seen_from` gives, or -1."""
        rows = self.rows[series] if len(self.rows) > 1 else np.full_like(series, self.rows[0])
        origins = origins[:, None, None]
        wanted = _key(rows[..., None], origins + np.arange(horizon), origins + delay - 1)
        if not len(self.value):
            return np.full(wanted.shape, -1)
        found = np.searchsorted(self._keys, wanted, side="right") - 1
        return np.where(self._keys[found] >> STEP_BITS == wanted >> STEP_BITS, found, -1)

    @cached_property
    def _keys(self) -> np.ndarray:
        return _key(self.row, self.step, self.made)


def _key(row: np.ndarray, step: np.ndarray, made: np.ndarray) -> np.ndarray:
    return (((row.astype(np.int64) << STEP_BITS) + step) << STEP_BITS) + (made - ALWAYS)
