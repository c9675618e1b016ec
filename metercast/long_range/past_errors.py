"""What the regression's past errors add to a forecast. They are [past days, steps of a day] throughout."""

from dataclasses import dataclass

import numpy as np

from metercast.long_range.days import YEAR
from metercast.long_range.regression import HALF_LIFE_IN_DAYS

LONE_DAYS, LONE_SHARE, MOST_BEYOND = 2, 0.005, 1.5
RECENT_HALF_LIFE_IN_DAYS = 20
SEASON_WIDTH_IN_DAYS, OUT_OF_SEASON = 28, 0.01
TAIL_FROM, TOP_FROM, TAIL_DAYS = 0.8, 0.98, 730
"""A tail begins at one quantile of the last days. The mean beyond the other tells how far it reaches."""
FEWEST_DAYS_FOR_TAILS = 56
WEEKS_APART = (-4, -3, -2, 2, 3, 4)


def without_lone_outliers(errors: np.ndarray) -> np.ndarray:
    """Cap errors far beyond those of all but a few days. One faulty reading must not recur as a peak."""
    lows, highs = np.nanmin(errors, axis=1), np.nanmax(errors, axis=1)
    days = np.count_nonzero(np.isfinite(highs))
    share = 1 - max(LONE_DAYS / days, LONE_SHARE)
    low, high = (MOST_BEYOND * max(np.nanquantile(sizes, share), 0) for sizes in (-lows, highs))
    return np.asarray(errors.clip(-low, high), dtype=np.float32)


def recent_error(errors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return by how much each step of these days has lately departed from the regression."""
    cap = 5 * np.nanmedian(np.abs(errors[chosen]), axis=0)
    capped = errors[chosen].clip(-cap, cap)
    age = len(errors) - 1 - np.flatnonzero(chosen)
    weights = 0.5 ** (age / RECENT_HALF_LIFE_IN_DAYS)[:, None] * np.isfinite(capped)
    departures = np.nansum((capped - np.nanmean(capped, axis=0)) * weights, axis=0)
    return np.asarray(departures / (weights.sum(axis=0) + 3), dtype=np.float32)


def without_overshoot(
    paths: np.ndarray, curves: np.ndarray, past: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Shorten both tails of paths, which are curves plus errors, by as much as they overshoot in the `past`.

    A heater that is fully on draws no more on a colder day, so the errors of mild days do not add to it.
    The curves themselves are kept, as they may answer to harder weather than the past had.
    """
    known = np.flatnonzero(np.isfinite(errors).all(axis=1))[-TAIL_DAYS:]
    if len(known) < FEWEST_DAYS_FOR_TAILS:
        return paths
    mixed = np.stack([(past - errors + np.roll(errors, 7 * weeks, axis=0))[known] for weeks in WEEKS_APART])
    for sign in (1, -1):
        start = float(np.quantile(sign * past[known], TAIL_FROM))
        real, simulated = (_mean_of_top(sign * values) - start for values in (past[known], mixed))
        if simulated > max(real, 0):
            beyond = (sign * paths - np.maximum(sign * curves, start)).clip(0)
            paths = paths - sign * (1 - max(real, 0) / simulated) * beyond
    return paths


def _mean_of_top(values: np.ndarray) -> float:
    return float(values[values >= np.nanquantile(values, TOP_FROM)].mean())


@dataclass(frozen=True)
class RecurringWeeks:
    """The past weeks whose errors recur over the horizon. They begin on today's weekday.

    Whole weeks keep the spells and spikes that make a peak. Recent ones of the same season are the likeliest.
    """

    chances: np.ndarray
    """[weeks of the horizon, past weeks]"""
    drawn: np.ndarray
    """[paths, weeks of the horizon]"""
    days: int

    @classmethod
    def draw(cls, errors: np.ndarray, days: int, paths: int, random: np.random.Generator) -> "RecurringWeeks":
        coverage = np.isfinite(_by_week(errors)).mean(axis=(1, 2))
        usable = coverage >= 0.8 * np.quantile(coverage[coverage > 0], 0.75)
        age = 7 * np.arange(len(usable), 0, -1)
        apart = (np.arange(0, days, 7)[:, None] + age + YEAR / 2) % YEAR - YEAR / 2
        in_season = np.exp(-0.5 * (apart / SEASON_WIDTH_IN_DAYS) ** 2) + OUT_OF_SEASON
        chances = in_season * usable * 0.5 ** (age / HALF_LIFE_IN_DAYS)
        chances /= chances.sum(axis=1, keepdims=True)
        drawn = np.stack([random.choice(len(usable), paths, p=row) for row in chances], axis=1)
        return cls(chances, drawn, days)

    def errors(self, past: np.ndarray) -> np.ndarray:
        """Return [paths, days, steps of a day]."""
        weeks = np.nan_to_num(_by_week(past))[self.drawn]
        return np.asarray(weeks.reshape(len(weeks), -1, past.shape[1])[:, : self.days])

    def mean_errors(self, past: np.ndarray) -> np.ndarray:
        """Return [days, steps of a day]: what spikes add to the mean, which the robust regression omits."""
        of_weeks = self.chances @ np.nan_to_num(_by_week(past)).mean(axis=1)
        return np.asarray(of_weeks.repeat(7, axis=0)[: self.days], dtype=np.float32)


def _by_week(errors: np.ndarray) -> np.ndarray:
    today = len(errors) - 1
    return errors[today % 7 : today].reshape(-1, 7, errors.shape[1])
