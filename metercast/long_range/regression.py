"""A meter's response to calendar and weather: a robust ridge regression for each step of the day."""

from dataclasses import dataclass

import numpy as np

from metercast.long_range.days import SHARE_OF_WORKDAYS, Columns

HALF_LIFE_IN_DAYS = 500
WEATHER_PENALTY, WORKDAY_WEATHER_PENALTY = 0.4, 2.0
FULL_WEIGHT_UP_TO = 1.5
"""An error of more than this many median errors counts by its size, and no longer by its square."""


@dataclass(frozen=True)
class ResponseCoefficients:
    calendar: np.ndarray
    """[days of the past and the horizon, steps of a day]: the load without the weather's part."""
    weather: np.ndarray
    """[2, days of the weather, steps of a day]: what the weather adds to a day off and to a working day."""
    errors: np.ndarray
    """[past days, steps of a day], each as if its day had been left out of the fit."""


def fit_response(
    load: np.ndarray, calendar: Columns, works: np.ndarray, weather: np.ndarray
) -> ResponseCoefficients:
    """Fit the [past days, steps of a day] of `load`.

    The calendar begins with the load. `weather` is [steps of a day, days, columns], and ends with it.
    """
    (days, width), (_, weather_days, count) = load.shape, weather.shape
    first, workday = weather_days - len(works), (works[:days, None] - SHARE_OF_WORKDAYS).astype(np.float32)
    penalties = np.append(calendar.penalties, np.repeat([WEATHER_PENALTY, WORKDAY_WEATHER_PENALTY], count))
    recency = 0.5 ** (np.arange(days)[::-1] / HALF_LIFE_IN_DAYS)
    response = ResponseCoefficients(
        np.empty((len(works), width), np.float32),
        np.empty((2, weather_days, width), np.float32),
        np.full_like(load, np.nan),
    )
    for step, features in enumerate(weather):
        past = features[first : first + days]
        known = np.isfinite(load[:, step] + past.sum(axis=1))
        x = np.hstack([calendar.values[:days], past, past * workday])[known]
        fitted, response.errors[known, step] = _robust_ridge(x, load[known, step], recency[known], penalties)
        of_calendar, of_weather = np.split(fitted.astype(np.float32), [len(calendar.penalties)])
        by_kind = of_weather[:count] + (np.array([[0], [1]]) - SHARE_OF_WORKDAYS) * of_weather[count:]
        response.calendar[:, step] = calendar.values @ of_calendar
        response.weather[..., step] = by_kind.astype(np.float32) @ features.T
    return response


def _robust_ridge(
    x: np.ndarray, target: np.ndarray, recency: np.ndarray, penalties: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and the leave-one-out errors. Reweighting leads towards the median."""
    if not len(target):
        return np.full(x.shape[1], np.nan), target
    weights = recency = recency / recency.max()
    for _ in range(3):
        weighted = x * np.sqrt(weights, dtype=np.float32)[:, None]
        normal = weighted.T @ weighted + np.diag(penalties)
        coefficients = np.linalg.solve(normal, (weights * target) @ x)
        sizes = np.abs(errors := target - x @ coefficients)
        weights = recency / np.maximum(1, sizes / (FULL_WEIGHT_UP_TO * np.median(sizes) + 1e-6))
    leverage = (weighted @ np.linalg.inv(normal).astype(np.float32) * weighted).sum(axis=1)
    return coefficients, errors / (1 - leverage.clip(0, 0.5))
