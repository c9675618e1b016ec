"""LightGBM without recursion, on features made for load. mlforecast has no such form, and it errs less."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.peers.exchange import HORIZON, LOOKBACK, Fleet, measure
from benchmarks.peers.trees import fit_trees

WINDOWS = 25_000


class DirectTrees:
    """One model for all steps of the horizon, of which the step is a feature."""

    def __init__(self, name: str, fleet: Fleet) -> None:
        self.fleet, self.trees = fleet, 0

    def fit(self, seconds: float) -> list[tuple[float, Callable[[], None]]]:
        started, fleet, random = time.perf_counter(), self.fleet, np.random.default_rng(0)
        meters = random.integers(len(fleet.load), size=WINDOWS)
        origins = random.integers(LOOKBACK, fleet.validation_start - HORIZON, size=WINDOWS)
        targets = (meters[:, None], origins[:, None] + np.arange(HORIZON))
        features, level = self._features(meters, origins)
        observed = fleet.observed[targets].ravel()
        change = (fleet.load[targets] - level).ravel()
        self.booster, moments = fit_trees(features[observed], change[observed], started, seconds)
        return [(spent, partial(setattr, self, "trees", trees)) for spent, trees in moments]

    def forecast(self, origins: np.ndarray) -> np.ndarray:
        forecasts = []
        for meter in range(len(self.fleet.load)):
            features, level = self._features(np.full_like(origins, meter), origins)
            forecasts.append(
                level + np.reshape(self.booster.predict(features, num_iteration=self.trees), (-1, HORIZON))
            )
        return np.stack(forecasts)

    def _features(self, meters: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[windows * horizon, features], and the last day's mean, which the load is taken less."""
        past = self.fleet.load[meters[:, None], origins[:, None] + np.arange(-LOOKBACK, 0)]
        level = past[:, -HORIZON:].mean(axis=1, keepdims=True)
        past -= level
        days = past.reshape(len(past), -1, HORIZON)
        same_hour = [
            *days[:, [-1, -2, -3, -7, 0]].transpose(1, 0, 2),
            np.median(days, axis=1),
            np.median(days[:, -7:], axis=1),
        ]
        of_window = [
            meters,
            level[:, 0],
            *past[:, [-1, -2, -3, -25, -169]].T,
            past[:, -168:].mean(axis=1),
            past[:, -168:].std(axis=1),
        ]
        # The month is left out, as with few years of data it overfits.
        calendar = np.delete(self.fleet.calendar, [4, 5], axis=1)[origins[:, None] + np.arange(HORIZON)]
        columns = [
            *(each[:, None] for each in of_window),
            np.arange(HORIZON),
            *same_hour,
            *calendar.transpose(2, 0, 1),
        ]
        return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32).reshape(
            -1, len(columns)
        ), level


if __name__ == "__main__":
    measure(DirectTrees)
