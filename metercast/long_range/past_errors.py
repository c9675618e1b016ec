"""What the regression's past errors add to a forecast. They are [past days, steps of a day] throughout."""

import numpy as np

from metercast.long_range.days import YEAR
from metercast.long_range.regression import HALF_LIFE_IN_DAYS

LONE_DAYS, LONE_SHARE, MOST_BEYOND = 2, 0.005, 1.5
RECENT_HALF_LIFE_IN_DAYS = 20
SEASON_WIDTH_IN_DAYS = 28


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


def drawn_errors(errors: np.ndarray, days: int, paths: int, random: np.random.Generator) -> np.ndarray:
    """Return [paths, days, steps of a day]. Whole weeks keep the spells and spikes that make a peak."""
    weeks, chances = _past_weeks(errors, days)
    chosen = np.stack([random.choice(len(weeks), paths, p=row) for row in chances], axis=1)
    return np.asarray(weeks[chosen].reshape(paths, -1, errors.shape[1])[:, :days])


def mean_errors(errors: np.ndarray, days: int) -> np.ndarray:
    """Return [days, steps of a day]: what spikes add to the mean, which the robust regression leaves out."""
    weeks, chances = _past_weeks(errors, days)
    return np.asarray((chances @ weeks.mean(axis=1)).repeat(7, axis=0)[:days], dtype=np.float32)


def _past_weeks(errors: np.ndarray, days: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors of past weeks, and their [weeks of the horizon, past weeks] chances to recur.

    The weeks begin on today's weekday. Recent ones of the same season are the likeliest.
    """
    today = len(errors) - 1
    weeks = errors[today % 7 : today].reshape(-1, 7, errors.shape[1])
    coverage = np.isfinite(weeks).mean(axis=(1, 2))
    usable = coverage >= 0.8 * np.quantile(coverage[coverage > 0], 0.75)
    age = 7 * np.arange(len(weeks), 0, -1)[usable]
    apart = (np.arange(0, days, 7)[:, None] + age + YEAR / 2) % YEAR - YEAR / 2
    chances = (np.exp(-0.5 * (apart / SEASON_WIDTH_IN_DAYS) ** 2) + 0.01) * 0.5 ** (age / HALF_LIFE_IN_DAYS)
    return np.nan_to_num(weeks[usable]), chances / chances.sum(axis=1, keepdims=True)
