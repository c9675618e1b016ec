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
ROUNDS, OUTLIER, GROSS_OUTLIER = 3, 2, 25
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
            hourly: The covariates' features as [fitted days, 24, features].
            tested: The features of each covariate that must prove its use.
        """
        count, _, width = hourly.shape
        self._weights = np.sqrt(row_weights(count, HALF_LIFE_DAYS) * (np.arange(count) >= 2))[:, None]
        self._daily = _less_recent_mean(days.values[:count]) * self._weights
        gram = (self._daily.T @ self._daily).astype(np.float64) + np.diag(days.penalties)
        inverse, named = np.linalg.inv(gram).astype(np.float32), slice(days.first_named, None)
        self._projection, self._named = inverse @ self._daily.T, named
        self._relief, self._variances = (
            inverse[:, named] * days.penalties[named].astype(np.float32),
            inverse.diagonal()[named],
        )
        is_named = np.abs(self._daily[:, named]).max(axis=1, initial=0, keepdims=True) > 0.4 * self._weights
        self._tolerance = OUTLIER * self._weights * np.where(is_named, np.float32(TIMES_ON_NAMED_DAYS), 1)
        changes = _less_recent_mean(hourly.reshape(count, HOURS * width)) * self._weights
        overlap = self._projection @ changes
        self._overlap, self._hourly, changes = (
            np.ascontiguousarray(array.reshape(len(array), HOURS, width).swapaxes(0, 1))
            for array in (overlap, changes - self._daily @ overlap, changes)
        )
        self._inverse = np.linalg.inv(
            (self._hourly.swapaxes(1, 2) @ changes).astype(np.float64) + np.diag(penalties)
        )
        self._tested = [(own, np.linalg.inv(self._inverse[:, own[:, None], own])) for own in tested]
        smoothing = neighbours(count, least=0.25)
        self._smoothing = smoothing / smoothing.sum(axis=1, keepdims=True)
        self._first_special = days.first_special

    def solve(self, load: np.ndarray) -> Response:
        """Fit [fitted days, 24] of load, which is NaN in gaps."""
        is_known = ~np.isnan(load)
        known = running_mean(is_known.astype(np.float32), KEEP, axis=0)
        recent = running_mean(np.where(is_known, load, 0), KEEP, axis=0) / known.clip(1e-6)
        counts = np.zeros_like(load)
        counts[2:] = is_known[2:] & (known[1:-1] > 0.5)
        changes = np.where(counts > 0, load - np.roll(recent, 1, axis=0), 0)
        limit = GROSS_OUTLIER * np.abs(changes).sum() / max(counts.sum(), 1)
        goal = target = changes.clip(-limit, limit) * self._weights
        certain = np.zeros((len(self._variances), HOURS), np.float32)
        for _ in range(ROUNDS):
            by_day = self._projection @ target + self._relief @ certain
            by_covariate = (self._inverse @ (target.T[:, None] @ self._hourly).swapaxes(1, 2)).astype(
                np.float32
            )
            fit = self._daily @ by_day + (self._hourly @ by_covariate)[..., 0].T
            residuals = (goal - fit) * counts
            size = np.abs(residuals).sum(axis=0) / (self._weights * counts).sum(axis=0).clip(1e-6)
            target = fit + residuals.clip(-size * self._tolerance, size * self._tolerance)
            # The penalty is lifted from a name as far as its effect stands out from the noise.
            signal = (by_day[self._named] ** 2).mean(axis=1, keepdims=True)
            noise = CERTAINTY * self._variances[:, None] * (size**2).mean()
            certain = by_day[self._named] * signal / (signal + noise + 1e-30)
        by_covariate = self._without_noise(
            by_covariate, (residuals**2).sum(axis=0) / counts.sum(axis=0).clip(1)
        )
        by_day = by_day.T - (self._overlap @ by_covariate)[..., 0]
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
    return values - np.roll(running_mean(values, KEEP, axis=0), 1, axis=0) if values.size else values
