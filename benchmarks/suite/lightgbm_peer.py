"""LightGBM with a forecaster's features: one model for all meters and leads, stopped early on validation."""

import lightgbm
import numpy as np
from scipy.signal import lfilter

from benchmarks.suite.exchange import Problem, solve

TRAINING_POINTS, VALIDATION_POINTS, MOST_TREES, DAYS = 200_000, 20_000, 700, 21


def features(
    problem: Problem, rows: np.ndarray, cutoffs: np.ndarray, leads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return [points, features], and the last day's mean, which the load is taken less."""
    day, targets, sums = problem.day, cutoffs + leads, problem.load.cumsum(axis=1, dtype=float)

    def mean(days: int) -> np.ndarray:
        return np.asarray(sums[rows, cutoffs - 1] - sums[rows, cutoffs - 1 - days * day]) / (days * day)

    def load(steps: np.ndarray) -> np.ndarray:
        return np.asarray(problem.load[rows[:, None], steps] - level[:, None])

    level = mean(1)
    days_back = targets[:, None] - day * (leads[:, None] // day + 1 + np.arange(14))
    weeks_back = targets[:, None] - 7 * day * (leads[:, None] // (7 * day) + 1 + np.arange(2))
    daily, is_alike = load(days_back), problem.workday[days_back] == problem.workday[targets, None]
    weights = (is_alike + 0.01) * 0.85 ** np.arange(14)
    latest = load(cutoffs[:, None] - [1, 2, 3, day + 1, 7 * day + 1])
    columns = [rows, leads, level, mean(7) - level, daily[:, :3], load(weeks_back), latest]
    columns += [np.median(daily, axis=1), np.median(daily[:, :7], axis=1), daily.std(axis=1)]
    columns += [np.average(daily, 1, weights), latest[:, 0] - latest[:, 3], problem.workday[days_back[:, 0]]]
    columns.append(np.delete(problem.calendar, [4, 5], axis=1)[targets])  # With few years the month overfits.
    for weather in np.moveaxis(problem.weather, -1, 0):
        running = lfilter(np.ones(day) / day, 1, weather)
        now, earlier = weather[rows, targets], weather[rows[:, None], days_back]
        lately, before = running[rows, targets], running[rows, cutoffs - 1]
        columns += [now, weather[rows, targets - day // 8], lately, before, lately - before]
        columns += [now - earlier[:, 0], now - np.average(earlier, 1, weights)]
    return np.column_stack(columns).astype(np.float32), level


def sample(problem: Problem, start: int, stop: int, points: int) -> lightgbm.Dataset:
    random = np.random.default_rng(0)
    rows, leads = (random.integers(size, size=points) for size in (len(problem.load), problem.span))
    cutoffs = random.integers(start, stop - problem.span, size=points)
    known = problem.observed[rows, cutoffs + leads]
    table, level = features(problem, rows[known], cutoffs[known], leads[known])
    return lightgbm.Dataset(
        table, problem.load[rows, cutoffs + leads][known] - level, categorical_feature=[0]
    )


def forecast(problem: Problem) -> np.ndarray:
    trees = lightgbm.train(
        {
            "objective": "l1",
            "learning_rate": 0.07,
            "num_leaves": 63,
            "feature_fraction": 0.6,
            "verbosity": -1,
        },
        sample(problem, DAYS * problem.day, problem.validation_start, TRAINING_POINTS),
        MOST_TREES,
        [sample(problem, problem.validation_start, problem.test_start, VALIDATION_POINTS)],
        callbacks=[lightgbm.early_stopping(40, verbose=False)],
    )
    leads = np.tile(np.arange(problem.span), len(problem.rows))
    table, level = features(
        problem, problem.rows.repeat(problem.span), problem.cutoffs.repeat(problem.span), leads
    )
    return np.reshape(trees.predict(table) + level, (-1, problem.span))


if __name__ == "__main__":
    solve(forecast)
