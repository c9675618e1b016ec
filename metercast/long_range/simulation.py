"""One meter's load over the horizon: its response, run over past years' weather, with past errors added."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from metercast.long_range.days import YEAR, Columns, DayCalendar
from metercast.long_range.level import LEAST_JUMP, Level, fit_level
from metercast.long_range.past_errors import drawn_errors, mean_errors, recent_error, without_lone_outliers
from metercast.long_range.regression import ResponseCoefficients, fit_response
from metercast.long_range.weather import WeatherRecord

PATHS = 200
FEWEST_DAYS, DAYS_FOR_SEASONS = 14, 300
LEAST_DAY = 0.4
"""A load whose low days fall below this share of its size is raised first, so that a level can scale it."""
LEAST_LEVEL = 0.02
DAILY_PENALTY = 0.1
"""A day's mean is less noisy than one step, so its regression has this share of the penalties."""
DRIFT_PENALTY, DRIFT_KEPT = 30.0, 0.5
RECENT_KEPT, RECENT_FADING, RECENT_FADE_IN_DAYS = 0.25, 0.55, 60
"""The shares of the recent errors that last, and that halve in this many days."""
BASE_LOAD_KEPT = 0.8
UNSEEN_SEASON = 0.2
"""By how much the logarithm of the load may depart in a season that has no readings."""


@dataclass(frozen=True)
class Simulation:
    median: np.ndarray
    mean: np.ndarray
    paths: np.ndarray
    """The same shape, with a first dimension of PATHS."""


@dataclass(frozen=True)
class MeterModel:
    """A meter's load is `scale * response - raised_by`, where the scale is its level in its own unit."""

    response: ResponseCoefficients
    scale: np.ndarray
    """[days of the past and the horizon, 1]"""
    scale_samples: np.ndarray
    """[PATHS, days of the horizon, 1]"""
    raised_by: float


def simulate(load: np.ndarray, calendar: DayCalendar, weather: WeatherRecord | None) -> Simulation | None:
    """Return the horizon as [days, steps of a day], or None if there are too few readings.

    `load` is [days, steps of a day]. Its last day is today, which is also the first day of the horizon.
    """
    random = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Means of nothing are NaN.
        fit = _fit(load, calendar, weather, random)
        return _run(fit, load, _curves(fit.response, calendar.works, weather), random) if fit else None


def _fit(
    load: np.ndarray, calendar: DayCalendar, weather: WeatherRecord | None, random: np.random.Generator
) -> MeterModel | None:
    """Fit the level to the days' means, and then the response to the load over that level."""
    today, days = len(load) - 1, len(calendar.dates)
    features = weather.features if weather else np.zeros((load.shape[1], days, 0), np.float32)
    daily_weather = np.nanmean(features[:, -days:], axis=0)
    daily = np.where(np.isnan(daily_weather[: len(load)]).any(axis=1), np.nan, _daily_means(load))
    is_known, sizes = np.isfinite(daily), _local_sizes(load)
    if is_known.sum() < FEWEST_DAYS or not (size := np.nanmean(sizes)) > 0:
        return None
    sizes = np.where(sizes > 0, sizes, size)
    raised_by = max(0, float(np.quantile((LEAST_DAY * sizes - daily)[is_known][-365:], 0.95)))
    daily = np.maximum(daily + raised_by, LEAST_LEVEL * sizes)
    seasons = calendar.year if is_known.sum() >= DAYS_FOR_SEASONS else None
    level = _level(np.log(daily / size), calendar.week, seasons, daily_weather, random)
    of_unseen = (
        UNSEEN_SEASON * random.normal(size=(PATHS, 1)) * _ramp(~calendar.seasons_seen(is_known)[today:])
    )
    scale, samples = (
        (size * np.exp(logarithm)).astype(np.float32)[..., None]
        for logarithm in (level.expected, level.samples + of_unseen)
    )

    # The level has one value a week, so it is wrong on the days around a jump.
    is_jumping = ndimage.maximum_filter1d(np.abs(np.gradient(level.expected)), 9) > LEAST_JUMP / 7
    relative = np.where(is_jumping[: len(load), None], np.nan, (load + raised_by) / scale[: len(load)])
    if np.isfinite(relative).any(axis=1).sum() < FEWEST_DAYS:
        return None
    columns = calendar.week + seasons + _drift(np.arange(days) - today) if seasons else calendar.week
    response = fit_response(relative, columns, calendar.works, features)
    return MeterModel(
        replace(response, errors=without_lone_outliers(response.errors)), scale, samples, raised_by
    )


def _run(fit: MeterModel, load: np.ndarray, curves: np.ndarray, random: np.random.Generator) -> Simulation:
    """Add errors to the response's `curves`, and bring them to the meter's level."""
    errors, today, days = fit.response.errors, len(load) - 1, curves.shape[1]
    median = np.median(curves, axis=0) * fit.scale[today:] - fit.raised_by
    mean = (curves.mean(axis=0) + mean_errors(errors, days)) * fit.scale[today:] - fit.raised_by
    paths = (curves + drawn_errors(errors, days, PATHS, random)) * fit.scale_samples - fit.raised_by
    last_year = (load / fit.scale[: len(load)])[np.isfinite(load).any(axis=1)][-365:]
    base_load = _base_load(last_year) * np.minimum(fit.scale_samples, fit.scale[today])
    least = 0 if np.nanmin(load) >= 0 else -np.inf
    return Simulation(np.maximum(median, least), np.maximum(mean, least), np.maximum(paths, base_load))


def _base_load(load: np.ndarray) -> float:
    """Return the least load of a path: a little under the base load, unless the meter feeds into the grid."""
    return -np.inf if np.nanmin(load) < 0 else BASE_LOAD_KEPT * float(np.nanquantile(load, 0.001))


def _local_sizes(load: np.ndarray) -> np.ndarray:
    """Return the usual size of the load around each day. A spiky load's is that of its spikes."""
    of_days = pd.Series(np.sqrt(np.nanmean(np.square(load), axis=1)))
    return of_days.rolling(29, min_periods=1, center=True).median().to_numpy()


def _daily_means(load: np.ndarray) -> np.ndarray:
    """Return the mean of each day that has half of its readings, whichever times of day they are."""
    usual = np.nanmean(load, axis=0)
    means = np.nanmean(load - usual, axis=1) + np.nanmean(usual)
    return np.where(np.isfinite(load).mean(axis=1) > 0.5, means, np.nan)


def _level(
    daily: np.ndarray,
    week: Columns,
    seasons: Columns | None,
    weather: np.ndarray,
    random: np.random.Generator,
) -> Level:
    columns = week + Columns(weather, np.full(weather.shape[1], DAILY_PENALTY))
    if seasons:
        columns += Columns(seasons.values, DAILY_PENALTY * seasons.penalties)
    return fit_level(daily, columns, PATHS, random)


def _drift(days_ahead: np.ndarray) -> Columns:
    """Return a damped trend for each step of the day, so that the shape may change, as with solar power."""
    years = days_ahead / YEAR
    return Columns.of((DRIFT_PENALTY, [np.where(years < 0, years, DRIFT_KEPT * (1 - np.exp(-years)))]))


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


def _ramp(mask: np.ndarray, days: int = 90) -> np.ndarray:
    """Return for each day how deep it lies in the mask, from 0 outside to 1 after this many days."""
    return np.asarray(np.minimum(ndimage.distance_transform_cdt(np.append(False, mask))[1:] / days, 1))
