"""Whether two forecasters' errors differ by more than chance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

LEVEL = 0.05
FEWEST_HORIZONS = 3
"""A part that holds fewer, end to end, says nothing about its own variance."""


@dataclass(frozen=True)
class Estimate:
    """A mean over time, its 95% interval, and the two-sided p-value of its being 0. NaN where unknown."""

    mean: float
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan


def bandwidth(origins: int, overlap: int) -> int:
    """Return the number of lags: well beyond the overlap, as weather lasts. 1.3 √n is from Lazarus et al."""
    return min(origins, math.ceil(max(6 * overlap, 1.3 * math.sqrt(origins))))


def mean_over_time(values: np.ndarray, overlap: int, weights: np.ndarray | None = None) -> Estimate:
    """Estimate a mean: of loss differences, Diebold and Mariano's test. `overlap` origins share a target."""
    count = len(values)
    weights = np.ones(count) if weights is None else weights / weights.mean()
    mean = float(np.mean(weights * values))
    if not values.any():
        return Estimate(0.0, 0.0, 0.0, 1.0)
    if count < FEWEST_HORIZONS * overlap:
        return Estimate(mean)
    residuals, width = weights * (values - mean), bandwidth(count, overlap)
    covariances = signal.correlate(residuals, residuals)[count - 1 : count - 1 + width] / count
    variance = 2 * covariances @ (1 - np.arange(width) / width) - covariances[0]
    # Newey and West's estimate falls short by this factor, and varies like a chi-square with these degrees.
    share = width / count
    error, degrees = math.sqrt(max(variance, 0) / (1 - share + share**2 / 3) / count), 1.5 / share
    margin = error * float(stats.t.isf(LEVEL / 2, degrees))
    p = 2 * float(stats.t.sf(abs(mean) / error, degrees)) if error else 0.0
    return Estimate(mean, mean - margin, mean + margin, p)


def wilcoxon(differences: np.ndarray) -> float:
    """Return the two-sided p-value of the signed-rank test, or NaN for fewer than two meters."""
    differences = differences[~np.isnan(differences)]
    if len(differences) < 2:
        return math.nan
    return float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Adjust p-values for multiple tests by Holm's method. NaN counts as no test."""
    adjusted = np.array(p_values, dtype=float)
    order = np.argsort(adjusted)[: np.count_nonzero(~np.isnan(adjusted))]
    adjusted[order] = np.maximum.accumulate(adjusted[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted
