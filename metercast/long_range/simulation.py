"""One meter's load over the horizon: its response, run over past years' weather, with past errors added."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from metercast.long_range.days import YEAR, Columns, DayCalendar
from metercast.long_range.level import LEAST_JUMP, Level, fit_level
from metercast.long_range.regression import HALF_LIFE_IN_DAYS, Response, fit_response
from metercast.long_range.weather import Weather

PATHS = 200
FEWEST_DAYS, DAYS_FOR_SEASONS = 14, 300
LEAST_DAY = 0.4
"""A load whose low days fall below this share of its size is raised first, so that a level can scale it."""
LEAST_LEVEL = 0.02
DAILY_PENALTY = 0.1
"""A day's mean is less noisy than one step, so its regression has this share of the penalties."""
DRIFT_PENALTY, DRIFT_KEPT = 30.0, 0.5
RECENT_HALF_LIFE_IN_DAYS, RECENT_FADE_IN_DAYS = 20, 60
SEASON_WIDTH_IN_DAYS = 28
LONE_DAYS, LONE_SHARE, MOST_BEYOND = 2, 0.005, 1.5
UNSEEN_SEASON = 0.2
"""By how much the logarithm of the load may depart in a season that has no readings."""


@dataclass(frozen=True)
class Simulation:
    median: np.ndarray
    mean: np.ndarray
    paths: np.ndarray
    """The same shape, with a first dimension of PATHS."""


def simulate(load: np.ndarray, calendar: DayCalendar, weather: Weather | None) -> Simulation | None:
    """Return the horizon as [days, steps of a day], or None if there are too few readings.

    `load` is [days, steps of a day]. Its last day is today, which is also the first day of the horizon.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Means of nothing are NaN.
        return _simulate(load, calendar, weather)


def _simulate(load: np.ndarray, calendar: DayCalendar, weather: Weather | None) -> Simulation | None:
    random, today, days = np.random.default_rng(0), len(load) - 1, len(calendar.dates)
    features = weather.features if weather else np.zeros((load.shape[1], days, 0), np.float32)
    daily_weather = np.nanmean(features[:, -days:], axis=0)
    daily = np.where(np.isnan(daily_weather[: len(load)]).any(axis=1), np.nan, _daily_means(load))
    sizes = _local_sizes(load)
    if np.isfinite(daily).sum() < FEWEST_DAYS or not (size := np.nanmean(sizes)) > 0:
        return None
    floor, sizes = 0 if np.nanmin(load) >= 0 else -np.inf, np.where(sizes > 0, sizes, size)
    raised_by = max(0, np.quantile((LEAST_DAY * sizes - daily)[np.isfinite(daily)][-365:], 0.95))
    daily = np.maximum(daily + raised_by, LEAST_LEVEL * sizes)
    seasons = calendar.year if np.isfinite(daily).sum() >= DAYS_FOR_SEASONS else None
    level = _level(np.log(daily / size), calendar.week, seasons, daily_weather, random)
    scale = (size * np.exp(level.expected)).astype(np.float32)[:, None]
    columns = calendar.week + seasons + _drift(np.arange(days) - today) if seasons else calendar.week
    # The level has one value a week, so it is wrong on the days around a jump.
    is_jumping = ndimage.maximum_filter1d(np.abs(np.gradient(level.expected)), 9) > LEAST_JUMP / 7
    relative = np.where(is_jumping[: len(load), None], np.nan, (load + raised_by) / scale[: len(load)])
    if np.isfinite(relative).any(axis=1).sum() < FEWEST_DAYS:
        return None
    response = fit_response(relative, columns, calendar.works, features)
    response = replace(response, errors=_without_lone_outliers(response.errors))

    curves = _curves(response, calendar.works, weather)
    unseen = ~calendar.seasons_seen(np.isfinite(daily))[today:]
    levels = level.samples + UNSEEN_SEASON * random.normal(size=(PATHS, 1)) * _ramp(unseen)
    scales = (size * np.exp(levels)).astype(np.float32)[..., None]
    paths = (curves + _drawn_errors(response.errors, days - today, random)) * scales
    median = np.median(curves, axis=0) * scale[today:]
    mean = (curves.mean(axis=0) + _mean_errors(response.errors, days - today)) * scale[today:]
    return Simulation(
        *(np.maximum(values - np.float32(raised_by), floor) for values in (median, mean, paths))
    )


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


def _without_lone_outliers(errors: np.ndarray) -> np.ndarray:
    """Cap errors far beyond those of all but a few days. One faulty reading must not recur as a peak."""
    lows, highs = np.nanmin(errors, axis=1), np.nanmax(errors, axis=1)
    days = np.count_nonzero(np.isfinite(highs))
    share = 1 - max(LONE_DAYS / days, LONE_SHARE)
    low, high = (MOST_BEYOND * max(np.nanquantile(sizes, share), 0) for sizes in (-lows, highs))
    return np.asarray(errors.clip(-low, high), dtype=np.float32)


def _curves(response: Response, works: np.ndarray, weather: Weather | None) -> np.ndarray:
    """Return the response as [1 or PATHS, days of the horizon, steps of a day], at a level of 1."""
    today = len(response.errors) - 1
    kinds, ahead = works[today:].astype(int), np.arange(len(works) - today)
    recent = np.stack([_recent_error(response.errors, works[: today + 1] == kind) for kind in (0, 1)])
    fading = 0.25 + 0.55 * 0.5 ** (ahead / RECENT_FADE_IN_DAYS)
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


def _recent_error(errors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return by how much each step of these days has lately departed from the regression."""
    cap = 5 * np.nanmedian(np.abs(errors[chosen]), axis=0)
    capped = errors[chosen].clip(-cap, cap)
    age = len(errors) - 1 - np.flatnonzero(chosen)
    weights = 0.5 ** (age / RECENT_HALF_LIFE_IN_DAYS)[:, None] * np.isfinite(capped)
    departures = np.nansum((capped - np.nanmean(capped, axis=0)) * weights, axis=0)
    return np.asarray(departures / (weights.sum(axis=0) + 3), dtype=np.float32)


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


def _drawn_errors(errors: np.ndarray, days: int, random: np.random.Generator) -> np.ndarray:
    """Return [PATHS, days, steps of a day]. Whole weeks keep the spells and spikes that make a peak."""
    weeks, chances = _past_weeks(errors, days)
    chosen = np.stack([random.choice(len(weeks), PATHS, p=row) for row in chances], axis=1)
    return np.asarray(weeks[chosen].reshape(PATHS, -1, errors.shape[1])[:, :days])


def _mean_errors(errors: np.ndarray, days: int) -> np.ndarray:
    """Return [days, steps of a day]: what spikes add to the mean, which the robust regression leaves out."""
    weeks, chances = _past_weeks(errors, days)
    return np.asarray((chances @ weeks.mean(axis=1)).repeat(7, axis=0)[:days], dtype=np.float32)


def _ramp(mask: np.ndarray, days: int = 90) -> np.ndarray:
    """Return for each day how deep it lies in the mask, from 0 outside to 1 after this many days."""
    return np.asarray(np.minimum(ndimage.distance_transform_cdt(np.append(False, mask))[1:] / days, 1))
