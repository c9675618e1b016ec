"""LightGBM through mlforecast, step by step as is its default. It runs in the peers' environment."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import lightgbm
import numpy as np
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean, SeasonalRollingMean, SeasonalRollingQuantile

from benchmarks.peers.exchange import HORIZON, LOOKBACK, SHARES_OF_THE_BUDGET, Fleet, measure

TREES = 400
LAGS = [1, 2, 3, 23, 25, *range(24, 169, 24), 169, 336]
HISTORY = LOOKBACK + 24


def fit_trees(
    features: Any, target: Any, started: float, seconds: float
) -> tuple[Any, list[tuple[float, int]]]:
    """The first feature is the meter. Also gives the seconds and the trees of some moments."""
    spent = []

    def clock(state: Any) -> None:
        spent.append(time.perf_counter() - started)
        if spent[-1] > seconds:
            raise lightgbm.callback.EarlyStopException(state.iteration, [])

    model = lightgbm.LGBMRegressor(objective="l1", n_estimators=TREES, verbosity=-1)
    model.fit(features, target, categorical_feature=[0], callbacks=[clock])
    sizes = [int(share * len(spent)) for share in (*SHARES_OF_THE_BUDGET, 1)]
    return model.booster_, [(spent[trees - 1], trees) for trees in sizes]


class FirstTrees:
    def __init__(self, booster: Any, trees: int) -> None:
        self.booster, self.trees = booster, trees

    def predict(self, features: Any) -> np.ndarray:
        return self.booster.predict(features, num_iteration=self.trees)


class Trees:
    def __init__(self, name: str, fleet: Fleet) -> None:
        self.name, self.fleet = name, fleet

    def fit(self, seconds: float) -> list[tuple[float, Callable[[], None]]]:
        frame, started = self.fleet.frame(0, self.fleet.validation_start), time.perf_counter()
        daily = [RollingMean(24), SeasonalRollingMean(24, 7), SeasonalRollingQuantile(0.5, 24, 14)]
        self.forecaster = MLForecast(
            {},
            freq=1,
            lags=LAGS,
            lag_transforms={1: [RollingMean(24), RollingMean(168)], 24: daily},
            num_threads=2,
        )
        table = self.forecaster.preprocess(
            frame.drop(columns="available_mask"), static_features=["unique_id"]
        )
        table = table[frame["available_mask"][table.index] > 0]
        self.booster, moments = fit_trees(
            table[self.forecaster.ts.features_order_], table["y"], started, seconds
        )
        return [(spent, partial(self._restore, trees)) for spent, trees in moments]

    def _restore(self, trees: int) -> None:
        self.forecaster.models_ = {self.name: FirstTrees(self.booster, trees)}

    def forecast(self, origins: np.ndarray) -> np.ndarray:
        """As its `cross_validation(refit=False)` does, but from only the history that the lags need."""
        forecasts = []
        for origin in origins:
            frame = self.fleet.frame(origin - HISTORY, origin + HORIZON).drop(columns="available_mask")
            past = frame["ds"] < origin
            table = self.forecaster.predict(HORIZON, new_df=frame[past], X_df=frame[~past].drop(columns="y"))
            forecasts.append(table[self.name].to_numpy().reshape(-1, HORIZON))
        return np.stack(forecasts, axis=1)


if __name__ == "__main__":
    measure(Trees)
