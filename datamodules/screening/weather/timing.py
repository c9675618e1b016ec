"""Weather that is some hours off, as when one file is in UTC and another in local time."""

from collections.abc import Iterator

import numpy as np

from metercast.datamodules.covariates.stats import FEWEST_STEPS_A_DAY, warmest_hours
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.zones import country_of_zone
from metercast.datamodules.screening.quantiles import quantiles
from metercast.datamodules.screening.weather.anomalies import CovariateAnomaly, CovariateWindow
from metercast.datamodules.screening.weather.load_response import LoadResponse

LEAST_SHIFT_HOURS = 3
CHANGE_HOURS = 3
"""Courses are compared by their changes over this time, which a warm or a cold day does not move."""
FEWEST_DAYS = 4
LEAST_CYCLE = 0.2
"""The least power of a daily cycle beside that of the weather's own changes. Weaker ones tell no time."""
WARMEST_HOURS = (11.5, 19)
"""The daily wave of the air peaks between these hours of the local clock."""
USUAL_WARMEST_HOUR = 15.5
NIGHT_HOURS = range(7)
FIX_THE_ZONE = Message(
    "Check the zone of its timestamps. A file in UTC must say so, as in 2024-03-01T00:00Z."
)


def shifted_horizon(window: CovariateWindow) -> Iterator[CovariateAnomaly]:
    """Flag a horizon that fits the daily cycle of the days before it far better at other hours."""
    day = window.grid.steps_per_day
    if not window.seams or day < FEWEST_STEPS_A_DAY or window.seams[0] < FEWEST_DAYS * day:
        return
    stride = day // 24 if day % 24 == 0 else 1
    start = min(window.seams[0], window.values.shape[1] - day)
    values, day, start = window.values[:, start % stride :: stride], day // stride, start // stride
    lag = round(CHANGE_HOURS * day / 24)
    changes = np.pad(values[:, lag:] - values[:, :-lag], ((0, 0), (lag, 0)), constant_values=np.nan)
    past = changes[:, start % day : start].reshape(len(values), -1, day)
    cycle = _mean(past, axis=1)
    noise = _mean(((past - cycle[:, None]) ** 2).reshape(len(values), -1), axis=1)
    ahead, slots = changes[:, start + lag :], np.arange(lag, values.shape[1] - start)
    errors = np.stack([_misfit(ahead, cycle[:, (slots - shift) % day]) for shift in range(day)], axis=1)
    best = errors.argmin(axis=1)
    hours, least = np.minimum(best, day - best) * 24 / day, errors.min(axis=1)
    # A cool change after a hot day moves the warmest hour too, but it joins the last observation smoothly.
    moves = np.abs(np.diff(values[:, : start + 1]))
    is_smooth = moves[:, -1] <= quantiles(moves, 0.75)[0]
    rows = (hours >= LEAST_SHIFT_HOURS) & (errors[:, 0] > np.where(is_smooth, 3, 2) * least + noise / 2)
    rows &= (_mean(cycle**2, axis=1) > LEAST_CYCLE * noise) & (np.isfinite(ahead).sum(axis=1) >= day / 2)
    if rows.any():
        problem = (
            f"runs about {hours[rows][0]:.0f} hours off its usual daily course from "
            f"{window.label(window.seams[0])} on"
        )
        yield CovariateAnomaly("shift", rows, problem, FIX_THE_ZONE)


def shifted_since_training(window: CovariateWindow, degree: float) -> Iterator[CovariateAnomaly]:
    """Flag temperatures whose days peak at another hour than in training. `degree` is 1 °C in their unit."""
    if (trained := window.stats.warmest_hour) is None:
        return
    hours = warmest_hours(window.values, window.grid, window.first_step, degree)
    if (rows := np.abs(_hours_between(trained, hours)) >= LEAST_SHIFT_HOURS).any():
        problem = f"is highest at about {hours[rows][0]:.0f}:00, but was at {trained:.0f}:00 in training"
        yield CovariateAnomaly("shift", rows, problem, FIX_THE_ZONE)


def shifted_against_load(
    window: CovariateWindow, degree: float, load: LoadResponse
) -> Iterator[CovariateAnomaly]:
    """Flag temperatures that peak at an hour at which air does not, unless the load confirms them."""
    hours = warmest_hours(window.values, window.grid, window.first_step, degree)
    rows = (hours < WARMEST_HOURS[0]) | (hours > WARMEST_HOURS[1])
    if not rows.any():
        return
    hour, rows = hours[rows][0], rows & (load.days >= FEWEST_DAYS)
    # Without a country's zone, the load and the weather may both be in UTC. The load's night tells.
    if not country_of_zone(window.grid.timezone or ""):
        rows &= np.isin(load.lowest_hour, NIGHT_HOURS)
    as_given, corrected = load.unexplained(window.values), np.ones(len(rows))
    for delay in range(-14, 15):
        if (could_be := rows & (np.abs(_hours_between(USUAL_WARMEST_HOUR, hours + delay)) <= 3)).any():
            np.minimum(corrected, load.unexplained(window.values, delay), out=corrected, where=could_be)
    # A load that ignores the weather is not harmed, and one that fits it best as given confirms it.
    if (rows := rows & (np.minimum(as_given, corrected) < 0.95) & (as_given > 0.7 * corrected)).any():
        problem = f"is highest at about {hour:.0f}:00 each day, but air is warmest in the afternoon"
        yield CovariateAnomaly("shift", rows, problem, FIX_THE_ZONE)


def _misfit(changes: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Return each row's mean squared error against a cycle that may be weaker or stronger than usual."""
    strength = _mean(changes * cycle, axis=1) / np.maximum(_mean(cycle**2, axis=1), 1e-9)
    return _mean((changes - np.clip(strength, 0.4, 2)[:, None] * cycle) ** 2, axis=1)


def _hours_between(first: float, second: np.ndarray | float) -> np.ndarray:
    return np.asarray((second - first + 12) % 24 - 12)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Return `np.nanmean`, without its warning where all values are missing."""
    counts = np.count_nonzero(~np.isnan(values), axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts, counts, np.nan))
