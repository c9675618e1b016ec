"""Rank forecasters that were scored on the same windows, test their differences, and choose one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from metercast.scoring.significance import LEVEL, Estimate, holm, mean_over_time, wilcoxon

LARGEST_TOLERATED_GAP = 0.1


@dataclass(frozen=True)
class Losses:
    """The losses of one forecaster on one part. The tables have `points` and a column per metric."""

    overall: float
    by_origin: pd.DataFrame
    by_series: pd.DataFrame


@dataclass(frozen=True)
class ModelRanking:
    """A comparison of named forecasters on one part."""

    losses: Mapping[str, Losses]
    metric: str
    overlap: int

    @property
    def best(self) -> str:
        return min(self.losses, key=lambda name: self.losses[name].overall)

    @cached_property
    def by_series(self) -> pd.DataFrame:
        columns = {name: losses.by_series[self.metric] for name, losses in self.losses.items()}
        return pd.DataFrame(columns).dropna()

    @cached_property
    def meters_won(self) -> pd.Series:
        """The number of meters on which each forecaster is best. A tie counts for all who share it."""
        return self.by_series.eq(self.by_series.min(axis=1), axis=0).sum()

    def interval(self, name: str) -> Estimate:
        return self._over_time(self.losses[name].by_origin[self.metric], name)

    @cached_property
    def against_best(self) -> pd.DataFrame:
        """The tests against the best forecaster, with a row for each of the others."""
        table = self._tests([(name, self.best) for name in self.losses if name != self.best])
        over_meters = (table["wilcoxon_p_holm"] < LEVEL) & (table["median_over_meters"] > 0)
        return table.assign(worse=(table["dm_p_holm"] < LEVEL) | over_meters).set_index("first")

    def pairs(self) -> pd.DataFrame:
        """Test every pair of forecasters, with L'Heureux et al.'s two tests as well."""
        pairs = list(combinations(self.losses, 2))
        others = {
            f"wilcoxon_p_{key}": [wilcoxon(self._over_meters(*pair, key)) for pair in pairs]
            for key in ("mape", "rmse")
        }
        return self._tests(pairs).assign(**others)

    def as_good_as_the_best(self) -> list[str]:
        """Return the best and its equals, but none that no test can judge or only scarce data save."""
        table = self.against_best
        judged = table["dm_p"].notna() | (table["wilcoxon_p"].notna() & (len(self.by_series) > 5))
        limit = (1 + LARGEST_TOLERATED_GAP) * self.losses[self.best].overall
        not_worse = table.index[judged & ~table["worse"]]
        return [self.best, *(name for name in not_worse if self.losses[name].overall <= limit)]

    def _tests(self, pairs: Sequence[tuple[str, str]]) -> pd.DataFrame:
        rows = []
        for first, second in pairs:
            by_origin = self.losses[first].by_origin[self.metric] - self.losses[second].by_origin[self.metric]
            gaps = self._over_meters(first, second, self.metric)
            over_time = vars(self._over_time(by_origin, first)).values()
            rows.append([*over_time, pd.Series(gaps).median(), wilcoxon(gaps)])
        columns = ["difference", "low", "high", "dm_p", "median_over_meters", "wilcoxon_p"]
        table = pd.DataFrame(rows, columns=columns, dtype=float)
        table = pd.concat([pd.DataFrame(pairs, columns=["first", "second"]), table], axis=1)
        return table.assign(dm_p_holm=holm(table["dm_p"]), wilcoxon_p_holm=holm(table["wilcoxon_p"]))

    def _over_time(self, values: pd.Series, name: str) -> Estimate:
        values = values.dropna()
        weights = self.losses[name].by_origin["points"][values.index].to_numpy(float)
        return mean_over_time(values.to_numpy(), self.overlap, weights)

    def _over_meters(self, first: str, second: str, metric: str) -> np.ndarray:
        return (self.losses[first].by_series[metric] - self.losses[second].by_series[metric]).to_numpy(float)


def cheapest_adequate(validation: ModelRanking, seconds: Mapping[str, float]) -> str:
    """Return the fastest forecaster as good as the best. Within 0.1 s of it, the lower error wins."""
    adequate = validation.as_good_as_the_best()
    least = min(seconds[name] for name in adequate)
    cheapest = [name for name in adequate if seconds[name] <= least + 0.1]
    return min(cheapest, key=lambda name: validation.losses[name].overall)
