"""The readings that the checks judge, and what is usual for each of their meters."""

from functools import cached_property

import numpy as np

from metercast.datamodules.screening.anomalies import UNIT_RATIO
from metercast.datamodules.screening.dips import find_dips
from metercast.datamodules.screening.last_readings import find_odd_readings
from metercast.datamodules.screening.quantiles import quantiles
from metercast.datamodules.screening.repairs import Histories, find_steps
from metercast.datamodules.screening.runs import PROBATION_WEEKS

REFERENCE_DAYS = 56
"""The days that show a meter's usual range. Like its habits, they lie before the latest weeks."""


class RecentLoad:
    """[meters, steps] of whole days up to a cutoff. Only anomalies from `first_judged` on count."""

    def __init__(self, load: np.ndarray, day: int, history: int) -> None:
        self.as_read, self.day, self.end = load, day, load.shape[1]
        self.first_judged = max(0, self.end - history)
        self.steps = find_steps(load, day)
        self.load = load.copy()
        """The readings after a forecast's repairs, so that what is repaired makes no other check fire."""
        self.load[self.steps.windows] = self.steps.apply(load[self.steps.windows])
        self.odd = find_odd_readings(Histories.of(self.load, day).tails())
        last = self.load[:, -self.odd.expected.shape[1] :]
        expected = self.odd.replacements[:, -last.shape[1] :]
        # A zero, another sign or an outsized reading is replaced too, but may be the start of a fault.
        self.is_plausible = (last[:, -1] > 0) & ~(last[:, -1] >= UNIT_RATIO * expected[:, -1])
        np.copyto(last, expected, where=self.is_plausible[:, None] & ~np.isnan(expected))
        for row in np.flatnonzero((self.load < 0).any(axis=1)).tolist():
            self.load[row, find_dips(self.load[row], day)] = np.nan

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """[meters, days] of the lowest and of the highest readings."""
        starts = np.arange(0, self.end, self.day)
        return np.fmin.reduceat(self.load, starts, axis=1), np.fmax.reduceat(self.load, starts, axis=1)

    @cached_property
    def peaks(self) -> np.ndarray:
        lows, highs = self.extremes
        return np.fmax(highs, -lows)

    @cached_property
    def is_reference(self) -> np.ndarray:
        """[meters, days]: those with any load before the latest weeks. A young meter's first half serves."""
        active = self.peaks > 0
        number, total = active.cumsum(axis=1), active.sum(axis=1, keepdims=True)
        last = np.maximum(total - 7 * PROBATION_WEEKS, -(-total // 2))
        return np.asarray(active & (number <= last) & (number > last - REFERENCE_DAYS))

    def usual(self, daily: np.ndarray, *levels: float) -> np.ndarray:
        """Return [levels, meters]: quantiles of the reference days, or NaN without any."""
        return quantiles(np.where(self.is_reference, daily, np.nan), *levels)

    @cached_property
    def highest(self) -> np.ndarray:
        """The usual highest size of each meter, which outsized days of the reference do not raise."""
        (most,) = self.usual(self.peaks, 0.75)
        peaks = np.where(self.peaks > UNIT_RATIO * most[:, None], np.nan, self.peaks)
        return np.asarray(self.usual(peaks, 0.97)[0])

    def means(self, parts: int, days: int) -> np.ndarray:
        """Return [meters, last days, parts]: the mean of each part of a day, or NaN without readings."""
        values = self.load[:, -days * self.day :].reshape(len(self.load), -1, parts, self.day // parts)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(values, axis=-1) / (~np.isnan(values)).sum(-1, dtype=np.float32))
