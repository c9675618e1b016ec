"""The scores of a model on one part, beside those of the simple rules."""

from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pandas as pd
import torch

from metercast.datamodules import ranks
from metercast.datamodules.windows.loaders import ScoringLoader
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.metrics import ForecastErrors, Scores
from metercast.lightning_modules.totals import Totals

POINTS_PER_CHUNK = 2**18


@dataclass(frozen=True)
class Assessment:
    scores: Scores
    seconds: float
    rules: dict[str, Scores] = field(default_factory=dict)
    """The scores of repeating the last `week` and the last `day`, on the same windows."""
    totals: tuple[Totals, ...] = ()

    def __add__(self, later: "Assessment") -> "Assessment":
        rules = {name: self.rules[name] + later.rules[name] for name in self.rules if name in later.rules}
        scores, seconds = self.scores + later.scores, self.seconds + later.seconds
        return Assessment(scores, seconds, rules, self.totals + later.totals)

    def scores_of_totals(self, quantiles: tuple[float, ...] = (), rule: str | None = None) -> Scores:
        """Score the groups' totals, or else what a `rule` forecasts for them."""
        origins = np.concatenate([totals.forecast.origins.numpy() for totals in self.totals])
        no_deviations = np.full(self.totals[0].forecast.rows.shape[1], np.nan)
        errors = ForecastErrors(no_deviations, origins, quantiles, shared=False)
        for totals in self.totals:
            forecast = replace(totals.forecast, values=totals.rules[rule]) if rule else totals.forecast
            errors.update(forecast if quantiles else replace(forecast, intervals=None))
        return errors.scores()

    def totals_beside_rules(self, scores: Scores) -> pd.DataFrame:
        """Return a row per group with the totals' `scores`, and each rule's MAE."""
        rules = {rule: self.scores_of_totals(rule=rule).per_series()["mae"] for rule in self.totals[0].rules}
        return scores.per_series().join(pd.DataFrame(rules).add_prefix("mae_of_"))


def seen_and_unseen(scores: Scores, data: WindowedData) -> dict[str, dict[str, float | None]]:
    """Return the scores of the meters that the model was and was not trained on, if both kinds have any."""
    if (seen := data.seen).all():
        return {}
    kinds = {"seen": scores.of_series(seen).overall(), "unseen": scores.of_series(~seen).overall()}
    return kinds if all(figures["points"] for figures in kinds.values()) else {}


def per_series_table(scores: Scores, data: WindowedData) -> pd.DataFrame:
    rows = scores.per_series().assign(deviation=data.deviation, naive_error=data.naive_error)
    rows.insert(0, "series", data.panel.series)
    if not data.seen.all():
        rows["seen"] = data.seen
    if data.preparation.grouping.centres is not None:
        groups = enumerate(data.groups[:-1], start=1)
        clusters = {row: number for number, group in groups for row in group.rows.flat}
        rows["cluster"] = pd.Series(clusters, dtype="Int64")
    return rows


def score_repetition(data: WindowedData, loader: ScoringLoader, lag: int) -> Scores:
    """Score the rule that repeats the last `lag` known steps, on the windows of a loader."""
    deviation = data.deviation_for(loader.schedule)
    errors = ForecastErrors(deviation, loader.schedule.origins, naive_error=data.naive_error)
    for windows in loader.windows:
        gatherer = windows.gatherer
        points_per_window = windows.group.rows.shape[1] * max(gatherer.horizon, lag)
        chunks = windows.in_order(max(1, POINTS_PER_CHUNK // points_per_window))
        for positions in islice(chunks, ranks.own(), None, ranks.count()):
            rows, cutoffs, _ = windows.locate(positions)
            timed = loader.schedule.at(cutoffs)
            values = timed.trim(gatherer.repeat(rows, cutoffs, lag))
            errors.update(Forecast.of(gatherer, rows, timed, values, torch.ones_like(rows, dtype=torch.bool)))
    return errors.scores()
