"""How a meter's level has moved once calendar and weather are accounted for, and how it may move on.

The logarithm of the level has a value per week, and is a Gaussian process: the sum of a random walk, of
swings that fade within weeks, and of a damped trend. The meter's own past decides how large the first two
are, and so how wide its intervals become. Lasting jumps and a lull at the end have terms of their own.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, special

from metercast.long_range.days import YEAR, Columns

WALKS = (0.002, 0.005, 0.012, 0.03, 0.08)
"""The sizes that a week's step of the random walk may have."""
MOST_LASTING_WALK, RETURN_WEEKS = 0.04, 20
"""A more restless level, such as a home's, returns within months from what it moves beyond this."""
SWINGS = (0.005, 0.015, 0.045, 0.13, 0.35)
SWING_WEEKS = 4
GROWTH_PER_YEAR, TREND_WEEKS = 0.025, 170
"""How large a trend usually is, and after how many weeks it has faded to a third."""
TEMPERING = 0.6
"""Days are not independent, so their evidence for one size against another counts less."""
LEAST_NOISE = 0.003
LEAST_JUMP, JUMP_WEEKS = 0.5, 12
"""A change of this size that lasts this long is an event, such as a new tenant, and shows no drift."""
LEAST_LULL, LULL_WEEKS, LULL_HALF_LIFE_IN_WEEKS = 0.25, 6, 1.5
"""A fall of this size within the last weeks is more often a holiday than a change that lasts."""


@dataclass(frozen=True)
class Level:
    """The logarithm of the level."""

    expected: np.ndarray
    """[days of the past and the horizon]"""
    samples: np.ndarray
    """[paths, days of the horizon]"""


@dataclass(frozen=True)
class Evidence:
    """What the days say of their weeks' levels x: a log likelihood of x @ shift - x @ precision @ x / 2."""

    precision: np.ndarray
    shift: np.ndarray
    noise: float
    """The days' scatter within their weeks."""

    @classmethod
    def of(cls, daily: np.ndarray, columns: Columns, week: np.ndarray) -> "Evidence":
        """Integrate out the coefficients of the columns. `week` numbers the week of each day, from 0."""
        days = np.flatnonzero(np.isfinite(daily))
        x, target = columns.values[days].astype(float), daily[days] - np.median(daily[days])
        in_week = (week[days, None] == np.arange(week[days[-1]] + 1)).astype(float)
        weights, noise = _robust_weights(x, in_week, target, columns.penalties)
        joint, weighted = np.column_stack([in_week, target]), x.T * weights
        cross, normal = weighted @ joint, weighted @ x + np.diag(columns.penalties)
        gram = ((joint.T * weights) @ joint - cross.T @ np.linalg.solve(normal, cross)) / noise**2
        return cls(gram[:-1, :-1], gram[:-1, -1], noise)


class Posterior:
    """The level of all weeks, given the evidence and one covariance between the weeks."""

    def __init__(self, kernel: np.ndarray, evidence: Evidence) -> None:
        past = len(evidence.shift)
        # Weeks also differ by chance, which belongs to the errors and not to the level.
        observed = kernel[:past, :past] + (evidence.noise / 2) ** 2 * np.eye(past)
        self._kernel, self._precision = kernel, evidence.precision
        self._factors = linalg.lu_factor(np.eye(past) + evidence.precision @ observed)
        solved = linalg.lu_solve(self._factors, evidence.shift)
        self.mean = kernel[:, :past] @ solved
        log_determinant = np.log(np.abs(np.diag(self._factors[0]))).sum()
        self.log_likelihood = (evidence.shift @ observed @ solved - log_determinant) / 2

    def sample(self, first_week: int, normals: np.ndarray) -> np.ndarray:
        """Turn standard normal [paths, weeks from `first_week`] into courses of the level."""
        cross = self._kernel[: len(self._precision), first_week:]
        explained = cross.T @ linalg.lu_solve(self._factors, self._precision @ cross)
        variances, directions = np.linalg.eigh(self._kernel[first_week:, first_week:] - explained)
        root = directions * np.sqrt(variances.clip(0)) @ directions.T
        return np.asarray(self.mean[first_week:] + normals @ root)


def fit_level(daily: np.ndarray, columns: Columns, paths: int, random: np.random.Generator) -> Level:
    """`daily` is the logarithm of each day's load up to today. `columns` reach to the horizon's end."""
    today, days = len(daily) - 1, np.arange(len(columns.values))
    this_week = -((int(np.argmax(np.isfinite(daily))) - today) // 7)
    week = (days - today) // 7 + this_week
    evidence, weeks = Evidence.of(daily, columns, week), np.arange(week[-1] + 1)
    posteriors, chances = _posteriors(evidence, np.zeros((len(weeks), len(weeks))))
    past = (chances @ [posterior.mean for posterior in posteriors])[: len(evidence.shift)]
    lull = _lull(past)
    jumps, ahead = _jumps(past - lull), np.arange(1, len(weeks) - len(past) + 1)
    fading = np.append(lull, lull[-1] * 0.5 ** (ahead / LULL_HALF_LIFE_IN_WEEKS))
    if jumps.any() or lull.any():
        of_jumps = np.pad(jumps**2, (0, len(ahead))).cumsum()[np.minimum(weeks[:, None], weeks)]
        posteriors, chances = _posteriors(evidence, of_jumps + np.outer(fading, fading))
    normals = random.normal(size=(paths // 2, len(weeks) - this_week))
    drawn = np.vstack([normals, -normals])  # A pair of paths departs from the mean in opposite ways.
    chosen = np.tile(random.choice(len(chances), paths // 2, p=chances), 2)
    for index in np.unique(chosen):
        drawn[chosen == index] = posteriors[index].sample(this_week, drawn[chosen == index])
    # The longer a lull has gone on, the more paths stay in it.
    lasts = np.linspace(0, 1, paths, endpoint=False) < np.count_nonzero(lull) / JUMP_WEEKS
    drawn += np.outer(random.permutation(lasts), lull[-1] - fading[this_week:])
    middles = today + 7 * (weeks - this_week) + 3
    expected = np.interp(days, middles, chances @ [posterior.mean for posterior in posteriors])
    samples = np.array([np.interp(days[today:], middles[this_week:], path) for path in drawn])
    return Level(expected, samples)


def _lull(level: np.ndarray) -> np.ndarray:
    """Return by how much each of the last weeks lies below the usual level where that is far, and else 0."""
    below = level - np.median(level[-2 * LULL_WEEKS - 1 :])
    return np.where((below < -LEAST_LULL) & (np.arange(len(level)) >= len(level) - LULL_WEEKS), below, 0)


def _jumps(level: np.ndarray) -> np.ndarray:
    """Return each week's change of level where it is part of a large and lasting one, and else 0."""
    steps = np.diff(level, prepend=level[0])
    for week in np.flatnonzero(steps):
        before, after = level[max(0, week - JUMP_WEEKS) : week], level[week : week + JUMP_WEEKS]
        is_sudden = abs(steps[week]) > LEAST_JUMP / 3
        steps[week] *= is_sudden and abs(np.median(after) - np.median(before)) > LEAST_JUMP
    return steps


def _posteriors(evidence: Evidence, events: np.ndarray) -> tuple[list[Posterior], np.ndarray]:
    """Return a Posterior for each size of walk and swings, and the chance of each. `events` add to all."""
    weeks = np.arange(len(events))
    apart, earlier = np.abs(weeks[:, None] - weeks), np.minimum(weeks[:, None], weeks)
    slopes = np.exp(-apart / TREND_WEEKS) * (GROWTH_PER_YEAR * 7 / YEAR) ** 2
    shared = slopes.cumsum(axis=0).cumsum(axis=1) + events
    swings, returning = np.exp(-apart / SWING_WEEKS), RETURN_WEEKS / 2 * np.exp(-apart / RETURN_WEEKS)
    walks = (
        walk**2 * returning + min(walk, MOST_LASTING_WALK) ** 2 * (earlier - returning) for walk in WALKS
    )
    kernels = (walk + swing**2 * swings + shared for walk, swing in product(walks, SWINGS))
    posteriors = [Posterior(kernel, evidence) for kernel in kernels]
    return posteriors, special.softmax([TEMPERING * posterior.log_likelihood for posterior in posteriors])


def _robust_weights(
    x: np.ndarray, in_week: np.ndarray, target: np.ndarray, penalties: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return each day's weight, which is small for an outage, and the days' scatter within their weeks."""
    joint = np.column_stack([x, target])
    of_weeks = in_week.T @ joint / np.maximum(in_week.sum(axis=0), 1)[:, None]
    centred = joint - in_week @ of_weeks
    x, target, weights = centred[:, :-1], centred[:, -1], np.ones(len(target))
    for _ in range(2):
        weighted = x.T * weights
        errors = np.abs(target - x @ np.linalg.solve(weighted @ x + np.diag(penalties), weighted @ target))
        noise = max(1.8 * float(np.median(errors)), LEAST_NOISE)
        weights = 1 / np.maximum(1, errors / (2.5 * noise)) ** 2
    return weights, noise
