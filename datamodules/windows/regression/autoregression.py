"""The second stage: from the last days of what the response leaves, a ridge regression for each hour ahead.

Here a day is any 24 hours that end at the time of day of the origin. Arrays are [24, days].
"""

from dataclasses import dataclass

import numpy as np

from metercast.datamodules.windows.regression.hours import HOURS, neighbours, row_weights, running_mean

KEEP = 0.8
"""What a day keeps of its weight, from one day to the next, in the baseline that the regression changes."""
HALF_LIFE_DAYS, PENALTY, WARM_UP_DAYS = 500, 3, 5
FIRST_ROUND_DAYS = 160
"""The last days suffice for the round that only finds the outliers."""


@dataclass(frozen=True)
class FirstStage:
    """A meter's load, and what the first stage makes of it."""

    load: np.ndarray
    """NaN in gaps."""
    regular: np.ndarray
    """The effect of the weekday and the season."""
    special: np.ndarray
    """The effect of holidays and other named days."""
    weather: np.ndarray
    """The effect of all covariates."""
    is_workday: np.ndarray


@dataclass(frozen=True)
class Fit:
    """The forecast of one lead. Its arrays have a column for each day that may be the last known one."""

    without_weather: np.ndarray
    gain: np.ndarray
    """The forecast is `without_weather` plus this times the effect of the target's covariates."""
    usual_weather: np.ndarray
    errors: np.ndarray
    """The target's load less the forecast, NaN in gaps. Only later origins may read a column."""
    baseline_errors: np.ndarray


class Autoregression:
    def __init__(self, parts: FirstStage, fitted: int) -> None:
        """Only the first `fitted` days are learned from."""
        self._parts, self._fitted = parts, fitted
        self._is_known = ~np.isnan(parts.load)
        self._calendar = parts.regular + parts.special
        self._rest = rest = _filled(parts.load - self._calendar - parts.weather, self._is_known, fitted)
        self._baseline = baseline = running_mean(rest, KEEP)
        self._surprise = surprise = rest - _before(baseline, 1)
        sizes = np.abs(surprise[:, :fitted]).mean(axis=0)
        self._size = size = sizes.mean() + np.float32(1e-12)
        self._calm = 1.2 / (running_mean(sizes, KEEP) / size + 0.2)
        usual_special, self._usual_weather = (
            running_mean(part, KEEP) for part in (parts.special, parts.weather)
        )
        kinds = np.stack([parts.is_workday, 1 - parts.is_workday])
        self._by_kind = running_mean(surprise * kinds, 0.9) / (running_mean(kinds, 0.9) + 0.02)
        change = parts.weather - _before(self._usual_weather, 1)
        shared, varied = (running_mean((change * other).mean(axis=0), 0.93) for other in (surprise, change))
        self._recent_gain = shared / (varied + 0.3 * np.mean(change[:, :fitted] ** 2) + 1e-6 * size**2)
        self._last = last = rest - baseline
        before, slow = _before(rest, 1) - baseline, running_mean(rest, 0.97) - baseline
        clipped = last.clip(-2 * size, 2 * size)
        weather, special = parts.weather - self._usual_weather, parts.special - usual_special
        self._known = [
            *(last, clipped, slow, weather, special),
            *(values[-1] for values in (last, clipped, before, weather, special)),
            *(values.mean(axis=0) for values in (last, before, slow, last[-5:-2], last[-12:-5])),
            last[-2],
        ]

    def fit(self, lead: int) -> Fit:
        """Forecast the day that lies `lead` days after each day."""
        parts = self._parts
        workday = _after(parts.is_workday, lead)
        other_kind = np.abs(workday - parts.is_workday)
        weather = _after(parts.weather, lead) - self._usual_weather
        first_week = -lead % 7
        columns = [
            weather,
            weather * self._recent_gain,
            sum(_before(self._surprise, first_week + 7 * week) for week in range(4)) / 4,
            workday * self._by_kind[0] + (1 - workday) * self._by_kind[1],
            other_kind * self._last,
            other_kind * self._last[-1],
            *self._known,
        ]
        features = np.empty((HOURS, len(columns), self._rest.shape[1]), np.float32)
        for number, column in enumerate(columns):
            features[:, number] = column
        is_known, target = _after(self._is_known, lead), _after(self._rest, lead) - self._baseline
        rows = slice(WARM_UP_DAYS, self._fitted - lead)
        weights = is_known[:, rows] * (row_weights(self._fitted, HALF_LIFE_DAYS) * self._calm)[rows]
        coefficients = _solve(features[..., rows], target[:, rows], weights, PENALTY * self._size**2)
        # Without the first two features, so that nothing is left of a later forecast of the weather.
        rest = (coefficients[:, None, 2:] @ features[:, 2:])[:, 0]
        gain = coefficients[:, :1] + coefficients[:, 1:2] * self._recent_gain
        target[~is_known] = np.nan
        return Fit(
            without_weather=self._baseline + _after(self._calendar, lead) + rest - gain * self._usual_weather,
            gain=1 + gain,
            usual_weather=self._usual_weather,
            errors=target - rest - gain * weather,
            baseline_errors=target + weather,
        )


def _solve(features: np.ndarray, target: np.ndarray, weights: np.ndarray, penalty: float) -> np.ndarray:
    """Return [24, features]. A second round weighs large residuals down, as the absolute error does."""
    width = features.shape[1]

    def solved(weights: np.ndarray, days: slice) -> np.ndarray:
        own, pooling = features[..., days], neighbours(len(weights[0, days]), least=0)
        weighted = own * weights[:, None, days]
        gram = pooling @ (weighted @ own.swapaxes(1, 2)).reshape(HOURS, -1)
        moments = pooling @ (weighted @ target[:, days, None])[..., 0]
        gram = gram.astype(np.float64).reshape(HOURS, width, width) + penalty * np.eye(width)
        return np.asarray(np.linalg.solve(gram, moments[..., None])[..., 0], np.float32)

    sizes = np.abs(target - (solved(weights, slice(-FIRST_ROUND_DAYS, None))[:, None] @ features)[:, 0])
    usual = (sizes * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True).clip(1e-6)
    return solved(weights / np.maximum(1, sizes / usual.clip(1e-20)), slice(None))


def _filled(values: np.ndarray, is_known: np.ndarray, fitted: int) -> np.ndarray:
    """Fill each gap with the same hour of the last day that has it, or else of the first such fitted day."""
    if is_known.all():
        return values
    first = is_known[:, :fitted].argmax(axis=1)[:, None]
    days = np.maximum.accumulate(np.where(is_known, np.arange(values.shape[1]), first), axis=1)
    return np.nan_to_num(np.take_along_axis(values, days, axis=1))


def _before(values: np.ndarray, days: int) -> np.ndarray:
    """Return for each day the value of so many days before. The first day stands in for earlier ones."""
    return np.concatenate([values[:, :1].repeat(days, axis=1), values[:, : values.shape[1] - days]], axis=1)


def _after(values: np.ndarray, days: int) -> np.ndarray:
    return np.concatenate([values[:, days:], np.zeros_like(values[:, :days])], axis=1)
