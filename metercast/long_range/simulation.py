"""One meter's load over the horizon: its response, run over past years' weather, with past errors added."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from metercast.long_range.days import DayCalendar
from metercast.long_range.extremes import daily_extremes, range_of_days, stretched
from metercast.long_range.meter_model import MeterModel, fit_meter
from metercast.long_range.past_errors import RecurringWeeks, recent_error, without_overshoot
from metercast.long_range.regression import ResponseCoefficients
from metercast.long_range.weather import WeatherRecord

PATHS = 200
RECENT_KEPT, RECENT_FADING, RECENT_FADE_IN_DAYS = 0.25, 0.55, 60
"""The shares of the recent errors that last, and that halve in this many days."""
BASE_LOAD_KEPT = 0.8


@dataclass(frozen=True)
class Simulation:
    median: np.ndarray
    mean: np.ndarray
    paths: np.ndarray
    """The same shape, with a first dimension of PATHS."""


def simulate(load: np.ndarray, calendar: DayCalendar, weather: WeatherRecord | None) -> Simulation | None:
    """Return the horizon as [days, steps of a day], or None if there are too few readings.

    `load` is [days, steps of a day]. Its last day is today, which is also the first day of the horizon.
    """
    with (
        threadpool_limits(1, "blas"),  # On such small matrices, threads mostly wait for each other.
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),  # Means of nothing are NaN.
    ):
        if not (fit := fit_meter(load, calendar, weather, PATHS)):
            return None
        days = len(calendar.dates) - len(load) + 1
        weeks = RecurringWeeks.draw(fit.response.errors, days, PATHS, np.random.default_rng(1))
        steps = _run(fit, load, _curves(fit.response, calendar.works, weather), weeks)
        if load.shape[1] == 1:
            return steps
        by_day = weather.by_day() if weather else None
        lowest, highest = (_extreme(past, calendar, by_day, weeks) for past in daily_extremes(load))
        paths = stretched(steps.paths, lowest, highest)
        median = steps.median.clip(*(np.median(extreme, axis=0) for extreme in range_of_days(paths)))
        return Simulation(median, steps.mean + (paths - steps.paths).mean(axis=0), paths)


def _extreme(
    past: np.ndarray, calendar: DayCalendar, weather: WeatherRecord | None, weeks: RecurringWeeks
) -> np.ndarray | None:
    """Return the paths of a daily extreme. Each has the weather and the weeks of that path of the steps."""
    fit = fit_meter(past, calendar, weather, PATHS)
    return _run(fit, past, _curves(fit.response, calendar.works, weather), weeks).paths if fit else None


def _run(fit: MeterModel, load: np.ndarray, curves: np.ndarray, weeks: RecurringWeeks) -> Simulation:
    """Add errors to the response's `curves`, and bring them to the meter's level."""
    errors, today = fit.response.errors, len(load) - 1
    median = np.median(curves, axis=0) * fit.scale[today:] - fit.raised_by
    mean = (curves.mean(axis=0) + weeks.mean_errors(errors)) * fit.scale[today:] - fit.raised_by
    paths = curves + weeks.errors(errors)
    if load.shape[1] == 1:
        paths = without_overshoot(paths, curves, (load + fit.raised_by) / fit.scale[: len(load)], errors)
    paths = paths * fit.scale_samples - fit.raised_by
    last_year = (load / fit.scale[: len(load)])[np.isfinite(load).any(axis=1)][-365:]
    base_load = _base_load(last_year) * np.minimum(fit.scale_samples, fit.scale[today])
    least = 0 if np.nanmin(load) >= 0 else -np.inf
    return Simulation(np.maximum(median, least), np.maximum(mean, least), np.maximum(paths, base_load))


def _base_load(load: np.ndarray) -> float:
    """Return the least load of a path: a little under the base load, unless the meter feeds into the grid."""
    return -np.inf if np.nanmin(load) < 0 else BASE_LOAD_KEPT * float(np.nanquantile(load, 0.001))


def _curves(response: ResponseCoefficients, works: np.ndarray, weather: WeatherRecord | None) -> np.ndarray:
    """Return the response as [1 or PATHS, days of the horizon, steps of a day], at a level of 1."""
    today = len(response.errors) - 1
    kinds, ahead = works[today:].astype(int), np.arange(len(works) - today)
    recent = np.stack([recent_error(response.errors, works[: today + 1] == kind) for kind in (0, 1)])
    fading = RECENT_KEPT + RECENT_FADING * 0.5 ** (ahead / RECENT_FADE_IN_DAYS)
    curve = response.calendar[today:] + fading[:, None].astype(np.float32) * recent[kinds]
    given = response.weather[kinds, ahead - len(ahead)]
    if not (weather and len(weather.years) and np.isnan(given).any()):
        return np.asarray(curve + _filled(given))[None]
    past = response.weather[kinds, weather.past_days(PATHS, len(ahead))]
    if np.isnan(past).any():
        past = np.where(np.isnan(past), _filled(np.nanmean(past, axis=0)), past)
    return np.asarray(curve + np.where(np.isnan(given), past, given))


def _filled(values: np.ndarray) -> np.ndarray:
    """Fill the gaps of [days, steps of a day] from the nearest earlier day, or else a later one."""
    return pd.DataFrame(values).ffill().bfill().to_numpy()
