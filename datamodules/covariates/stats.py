"""How a covariate behaved in training, so that later values can be compared with it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.panel import Covariate, take_steps
from metercast.datamodules.panel.timegrid import TimeGrid

MONTHS = 12
FEWEST_DAYS_OF_A_MONTH = 7
MOST_ROWS_SAMPLED = 50
FEWEST_STEPS_A_DAY = 8
LEAST_AGREEMENT = 0.7
"""How well the days must agree on their warmest hour: 1 if all do, and near 0 if it is random."""


@dataclass(frozen=True)
class CovariateStats:
    """All figures are of all rows together. Durations are in steps."""

    low: float
    mean: float
    high: float
    monthly: np.ndarray
    """[3, months]: the lowest, mean and highest value. NaN for a month that the training hardly saw."""
    large_change: float = 0.0
    """A change from one value to the next that is rarely exceeded."""
    long_flat: int = 0
    """A time for which one value stands that is rarely exceeded."""
    usual_lack: float = 0.0
    """The share of a day's steps that usually have no value."""
    issue_interval: int | None = None
    """A time between two issues that is rarely exceeded."""
    is_like_air: bool = False
    """Whether it moves as a temperature does, for a name such as station_1 that does not say."""
    warmest_hour: float | None = None
    """The hour of the local clock at which its daily wave peaks, if it has a clear one."""

    @classmethod
    def fit(cls, covariate: Covariate, steps: range, grid: TimeGrid) -> "CovariateStats | None":
        """Return None if the covariate has no value in these steps."""
        values = covariate.values[:, steps.start : steps.stop]
        counts = np.count_nonzero(~np.isnan(values), axis=0)
        known = np.flatnonzero(counts)
        if not len(known):
            return None
        lows, highs = np.fmin.reduce(values)[known], np.fmax.reduce(values)[known]
        means = np.nansum(values, axis=0)[known] / counts[known]
        months, monthly = month_of(grid, steps.start + known), np.full((3, MONTHS), np.nan)
        for month in np.flatnonzero(np.bincount(months) >= FEWEST_DAYS_OF_A_MONTH * grid.steps_per_day):
            within = months == month
            monthly[:, month] = lows[within].min(), means[within].mean(), highs[within].max()
        sample = values[:: -(-len(values) // MOST_ROWS_SAMPLED), known[0] : known[-1] + 1]
        sample = sample[~np.isnan(sample).all(axis=1)]
        changes = np.abs(np.diff(sample))
        moves, flats = changes[changes > 0], np.diff(runs(np.pad(changes == 0, ((0, 0), (0, 1))).ravel()))
        course = np.interp(np.arange(known[0], known[-1] + 1), known, means)
        hour = warmest_hours(course[None], grid, steps.start + int(known[0]))[0]
        return cls(
            float(lows.min()),
            float(means.mean()),
            float(highs.max()),
            monthly,
            large_change=float(np.quantile(moves, 0.998, method="lower")) if len(moves) else 0.0,
            long_flat=int(np.quantile(flats, 0.99, method="lower")) + 1 if len(flats) else 1,
            usual_lack=_usual_lack(sample, grid.steps_per_day, bool(covariate.measure.quantity)),
            issue_interval=_issue_interval(covariate, steps),
            is_like_air=_is_like_air(course[:-1], grid.steps_per_day),
            warmest_hour=None if np.isnan(hour) else float(hour),
        )

    def after(self, earlier: "CovariateStats | None") -> "CovariateStats":
        """Return the statistics of a model that was trained on the earlier data too."""
        if earlier is None:
            return self
        (low, mean, high), before = self.monthly, earlier.monthly
        monthly = np.fmin(low, before[0]), np.where(np.isnan(mean), before[1], mean), np.fmax(high, before[2])
        lowest, highest = min(self.low, earlier.low), max(self.high, earlier.high)
        return replace(self, low=lowest, high=highest, monthly=np.array(monthly))

    def around(self, months: np.ndarray) -> np.ndarray:
        """Return [3, ...] as `monthly`, but with the range of the neighbouring months too."""
        low, mean, high = (np.stack([np.roll(row, by) for by in (-1, 0, 1)]) for row in self.monthly)
        centre = np.where(np.isnan(mean[1]), pd.DataFrame(mean).mean(), mean[1])
        return np.array([np.fmin.reduce(low), centre, np.fmax.reduce(high)])[:, months]


def month_of(grid: TimeGrid, steps: np.ndarray) -> np.ndarray:
    """Return the month of each step, from 0."""
    return np.asarray(grid.times(steps).month) - 1


def warmest_hours(values: np.ndarray, grid: TimeGrid, first_step: int, degree: float = 1) -> np.ndarray:
    """Return the local hour at which each row's daily wave peaks. One under `degree` or erratic has NaN."""
    day = grid.steps_per_day
    days = values.shape[1] // day
    if day < FEWEST_STEPS_A_DAY or days < FEWEST_DAYS_OF_A_MONTH:
        return np.full(len(values), np.nan)
    skipped = values.shape[1] - days * day
    clock = grid.clock(first_step + np.arange(skipped, values.shape[1])) + grid.resolution / 2
    turns = np.exp(2j * np.pi * np.asarray(clock.hour + clock.minute / 60) / 24).reshape(days, day)
    by_day = values[:, skipped:].reshape(len(values), days, day)
    waves = np.einsum("rds,ds->rd", by_day - by_day.mean(axis=2, keepdims=True), turns) * 2 / day
    whole_days, total = np.isfinite(waves).sum(axis=1), np.nansum(waves, axis=1)
    is_clear = np.abs(total) > np.maximum(
        LEAST_AGREEMENT * np.nansum(np.abs(waves), axis=1), degree * whole_days
    )
    return np.where(
        is_clear & (whole_days >= FEWEST_DAYS_OF_A_MONTH), np.angle(total) * 12 / np.pi % 24, np.nan
    )


def _usual_lack(values: np.ndarray, day: int, is_weather: bool) -> float:
    if not len(values) or values.shape[1] < day:
        return 0.0
    daily = np.isnan(take_steps(values, 0, values.shape[1] // day * day)).reshape(-1, day).mean(axis=1)
    # A price may lack every weekend. A day without weather is an outage, even if there are many.
    return float(np.quantile(daily, 0.5 if is_weather else 0.8))


def _is_like_air(values: np.ndarray, day: int) -> bool:
    """Tell whether values change smoothly, in one wave a day around a level that wanders."""
    if day < 24 or len(values) < FEWEST_DAYS_OF_A_MONTH * day:
        return False
    days = values[: len(values) // day * day].reshape(-1, day)
    waves = np.abs(np.fft.rfft(days.mean(axis=0)))[1:] * 2 / day
    is_smooth = np.abs(np.diff(values[:: day // 24])).mean() < 0.4 * values.std()
    return bool(is_smooth and waves[0] > max(1, 2 * waves[1:].max()) and days.mean(axis=1).std() > 0.5)


def _issue_interval(covariate: Covariate, steps: range) -> int | None:
    made = [part.made[(part.made >= steps.start) & (part.made < steps.stop)] for part in covariate.issues]
    intervals = np.diff(np.unique(np.concatenate([np.zeros(0, int), *made])))
    return int(np.quantile(intervals, 0.9)) if len(intervals) else None
