"""What a meter's past shows: its level, and its response to calendar and weather at that level."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from metercast.long_range.days import YEAR, Columns, DayCalendar
from metercast.long_range.level import LEAST_JUMP, Level, fit_level
from metercast.long_range.past_errors import without_lone_outliers
from metercast.long_range.regression import ResponseCoefficients, fit_response
from metercast.long_range.weather import WeatherRecord

FEWEST_DAYS, DAYS_FOR_SEASONS = 14, 300
LEAST_DAY = 0.4
"""A load whose low days fall below this share of its size is raised first, so that a level can scale it."""
LEAST_DAY_OF_NET_LOAD, SHARE_FED_IN = 2.4, 0.01
"""A net load's mean shows the sun, and not its size. Raised far, its level shifts more than it scales."""
LEAST_LEVEL = 0.02
DAILY_PENALTY = 0.1
"""A day's mean is less noisy than one step, so its regression has this share of the penalties."""
DRIFT_PENALTY, DRIFT_KEPT = 30.0, 0.5
UNSEEN_SEASON = 0.2
"""By how much the logarithm of the load may depart in a season that has no readings."""


@dataclass(frozen=True)
class MeterModel:
    """A meter's load is `scale * response - raised_by`, where the scale is its level in its own unit."""

    response: ResponseCoefficients
    scale: np.ndarray
    """[days of the past and the horizon, 1]"""
    scale_samples: np.ndarray
    """[paths, days of the horizon, 1]"""
    raised_by: float


def fit_meter(
    load: np.ndarray, calendar: DayCalendar, weather: WeatherRecord | None, paths: int
) -> MeterModel | None:
    """Fit the level to the days' means, and then the response to the load over that level."""
    random = np.random.default_rng(0)  # With one seed, a path's steps and extremes drift the same way.
    today, days = len(load) - 1, len(calendar.dates)
    features = weather.features if weather else np.zeros((load.shape[1], days, 0), np.float32)
    daily_weather = np.nanmean(features[:, -days:], axis=0)
    daily = np.where(np.isnan(daily_weather[: len(load)]).any(axis=1), np.nan, _daily_means(load))
    is_known, sizes = np.isfinite(daily), _local_sizes(load)
    if is_known.sum() < FEWEST_DAYS or not (size := np.nanmean(sizes)) > 0:
        return None
    sizes = np.where(sizes > 0, sizes, size)
    least_day = LEAST_DAY_OF_NET_LOAD if np.nanquantile(load, SHARE_FED_IN) < 0 else LEAST_DAY
    raised_by = max(0, float(np.quantile((least_day * sizes - daily)[is_known][-365:], 0.95)))
    daily = np.maximum(daily + raised_by, LEAST_LEVEL * sizes)
    seasons = calendar.year if is_known.sum() >= DAYS_FOR_SEASONS else None
    level = _level(np.log(daily / size), calendar.week, seasons, daily_weather, paths, random)
    of_unseen = (
        UNSEEN_SEASON * random.normal(size=(paths, 1)) * _ramp(~calendar.seasons_seen(is_known)[today:])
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
    paths: int,
    random: np.random.Generator,
) -> Level:
    columns = week + Columns(weather, np.full(weather.shape[1], DAILY_PENALTY))
    if seasons:
        columns += Columns(seasons.values, DAILY_PENALTY * seasons.penalties)
    return fit_level(daily, columns, paths, random)


def _drift(days_ahead: np.ndarray) -> Columns:
    """Return a damped trend for each step of the day, so that the shape may change, as with solar power."""
    years = days_ahead / YEAR
    return Columns.of((DRIFT_PENALTY, [np.where(years < 0, years, DRIFT_KEPT * (1 - np.exp(-years)))]))


def _ramp(mask: np.ndarray, days: int = 90) -> np.ndarray:
    """Return for each day how deep it lies in the mask, from 0 outside to 1 after this many days."""
    return np.asarray(np.minimum(ndimage.distance_transform_cdt(np.append(False, mask))[1:] / days, 1))
