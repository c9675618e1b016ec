"""The scores of a model on one part, beside those of the simple rules."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from datamodules.windows.windowed import WindowedData
from lightning_modules.forecasts.forecast import Forecast
from lightning_modules.forecasts.metrics import ForecastErrors, Scores


@dataclass(frozen=True)
class Assessment:
    scores: Scores
    seconds: float
    rules: dict[str, Scores] = field(default_factory=dict)
    """`week` and `day` repeated, on the same windows."""
    totals: tuple[Forecast, ...] = ()
    """With the groups as channels."""

    def __add__(self, later: "Assessment") -> "Assessment":
        rules = {name: self.rules[name] + later.rules[name] for name in self.rules if name in later.rules}
        return Assessment(
            self.scores + later.scores, self.seconds + later.seconds, rules, self.totals + later.totals
        )

    def scores_of_totals(self, quantiles: tuple[float, ...]) -> Scores:
        origins = np.concatenate([each.origins.numpy() for each in self.totals])
        errors = ForecastErrors(
            np.full(self.totals[0].rows.shape[1], np.nan), origins, quantiles, shared=False
        )
        for forecast in self.totals:
            errors.update(forecast)
        return errors.scores()


def seen_and_unseen(scores: Scores, data: WindowedData) -> dict[str, dict[str, float | None]]:
    """The scores of the meters that the model was and was not trained on, if both kinds have any."""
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
        clusters = {
            row: number for number, group in enumerate(data.groups[:-1], 1) for row in group.rows.flat
        }
        rows["cluster"] = pd.Series(clusters, dtype="Int64")
    return rows
