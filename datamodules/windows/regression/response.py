"""The first stage: a ridge regression of the load on the calendar and the covariates, for each local hour.

Both sides are taken less their mean over the last few days. So a meter's drifting level does not disturb the
fit. The normal equations do not depend on the load, so all meters with the same weather share them.
"""

from dataclasses import dataclass

import numpy as np

from metercast.datamodules.windows.regression.day_features import DayFeatures
from metercast.datamodules.windows.regression.hours import HOURS, neighbours, row_weights, running_mean

KEEP = 0.7
"""What a day keeps of its weight, from one day to the next, in the mean that is taken off."""
HALF_LIFE_DAYS = 1000
ROUNDS, OUTLIER, GROSS_OUTLIER = 2, 2, 25
"""Each round clips the residuals at OUTLIER times their mean size, and puts the fit in place of the gaps."""
TIMES_ON_NAMED_DAYS = 5
"""A named day is unusual by nature, so its residuals may be this many times as large."""
CERTAINTY = 100
"""The ratio of signal to noise at which a name loses half of its penalty."""
CHANCE = 1.5
"""A covariate is left out unless it explains this many times as much as noise would."""


@dataclass(frozen=True)
class Response:
    by_day: np.ndarray
    """[24, day features]"""
    by_covariate: np.ndarray
    """[24, covariate features]"""


class NormalEquations:
    """The day features are the same at every hour, so they are eliminated once for all 24 regressions."""

    def __init__(
        self, days: DayFeatures, hourly: np.ndarray, penalties: np.ndarray, tested: list[np.ndarray]
    ) -> None:
        """
        Args:
            hourly: The covariates' features as [24, features, fitted days].
            tested: The features of each covariate that must prove its use.
        """
        _, width, count = hourly.shape
        self._weights = np.sqrt(row_weights(count, HALF_LIFE_DAYS) * (np.arange(count) >= 2))
        self._daily = _less_recent_mean(days.values[:count].T) * self._weights
        gram = (self._daily @ self._daily.T).astype(np.float64) + np.diag(days.penalties)
        inverse, named = np.linalg.inv(gram).astype(np.float32), slice(days.first_named, None)
        self._projection, self._named = self._daily.T @ inverse, named
        self._relief = inverse[named] * days.penalties[named, None].astype(np.float32)
        self._variances = inverse.diagonal()[named]
        is_named = np.abs(self._daily[named]).max(axis=0, initial=0) > 0.4 * self._weights
        self._tolerance = OUTLIER * self._weights * np.where(is_named, np.float32(TIMES_ON_NAMED_DAYS), 1)
        changes = _less_recent_mean(hourly.reshape(HOURS * width, count)) * self._weights
        overlap = changes @ self._projection
        self._overlap = overlap.reshape(HOURS, width, len(gram))
        self._hourly = (changes - overlap @ self._daily).reshape(hourly.shape)
        self._inverse = np.linalg.inv(
            (self._hourly @ changes.reshape(hourly.shape).swapaxes(1, 2)).astype(np.float64)
            + np.diag(penalties)
        )
        self._tested = [(own, np.linalg.inv(self._inverse[:, own[:, None], own])) for own in tested]
        smoothing = neighbours(count, least=0.25)
        self._smoothing = smoothing / smoothing.sum(axis=1, keepdims=True)
        self._first_special = days.first_special

    def solve(self, load: np.ndarray) -> Response:
        """Fit [24, fitted days] of load, which is NaN in gaps."""
        is_known, counts = ~np.isnan(load), np.zeros_like(load)
        if is_known.all():
            counts[:, 2:], changes = 1, _less_recent_mean(load)
        else:
            known, load = running_mean(is_known.astype(np.float32), KEEP), np.where(is_known, load, 0)
            counts[:, 2:] = is_known[:, 2:] & (known[:, 1:-1] > 0.5)
            changes = load - np.roll(running_mean(load, KEEP) / known.clip(1e-6), 1, axis=1)
        changes *= counts
        limit = GROSS_OUTLIER * np.abs(changes).sum() / max(counts.sum(), 1)
        goal = target = changes.clip(-limit, limit) * self._weights
        certain, readings = np.zeros((HOURS, len(self._variances)), np.float32), counts @ self._weights
        for rounds_left in reversed(range(ROUNDS)):
            by_day = target @ self._projection + certain @ self._relief
            by_covariate = (self._inverse @ (self._hourly @ target[..., None])).astype(np.float32)
            if not rounds_left:
                break
            fit = by_day @ self._daily
            if by_covariate.size:
                fit += (by_covariate.swapaxes(1, 2) @ self._hourly)[:, 0]
            residuals = (goal - fit) * counts
            size = np.abs(residuals).sum(axis=1) / readings.clip(1e-6)
            most = size[:, None] * self._tolerance
            target = fit + np.maximum(np.minimum(residuals, most), -most)
            # The penalty is lifted from a name as far as its effect stands out from the noise.
            signal = (by_day[:, self._named] ** 2).mean(axis=0)
            noise = CERTAINTY * self._variances * (size**2).mean()
            certain = by_day[:, self._named] * signal / (signal + noise + 1e-30)
        if self._tested:
            variance = (residuals**2).sum(axis=1) / counts.sum(axis=1).clip(1)
            by_covariate = self._without_noise(by_covariate, variance)
        by_day -= (by_covariate.swapaxes(1, 2) @ self._overlap)[:, 0]
        by_day[:, self._first_special :] = self._smoothing @ by_day[:, self._first_special :]
        return Response(by_day, self._smoothing @ by_covariate[..., 0])

    def _without_noise(self, coefficients: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Shrink each tested covariate by its Wald statistic, and let the others take up what it gives up."""
        for own, precision in self._tested:
            pull = precision @ coefficients[:, own]
            explained = (pull * coefficients[:, own]).sum()
            noise = CHANCE * len(own) * variance.sum()
            dropped = noise / explained if explained > noise else 1
            coefficients = coefficients - (dropped * self._inverse[:, :, own] @ pull).astype(np.float32)
        return coefficients


def _less_recent_mean(values: np.ndarray) -> np.ndarray:
    return values - np.roll(running_mean(values, KEEP), 1, axis=1) if values.size else values
