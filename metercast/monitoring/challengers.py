"""Models that forecast the same origins, compared by the tests that `compare` uses."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from metercast.lightning_modules.forecasts.scores import ratio
from metercast.scoring.ranking import Losses, ModelRanking
from metercast.scoring.significance import LEVEL, holm
from metercast.storage.issues import ForecastMetadata

COLUMNS = ["champion", "challenger", "metric", "origins", "points", "champion_error", "challenger_error"]
COLUMNS += ["difference", "low", "high", "dm_p", "median_over_meters", "wilcoxon_p"]


class Challenge:
    """The errors of the model in service and of a challenger, on the points that both have forecast."""

    def __init__(self, champion: str, challenger: str, scale: np.ndarray) -> None:
        self._models, self._metric = (champion, challenger), "mae" if np.isnan(scale).all() else "mae_scaled"
        self._scale = np.ones(len(scale)) if self._metric == "mae" else scale
        # The points, the champion's errors and the challenger's.
        self._by_series = np.zeros((3, len(scale)))
        self._by_origin: dict[pd.Timestamp, np.ndarray] = defaultdict(lambda: np.zeros(3))
        self._reach = pd.Timedelta(0)

    def add(self, issue: ForecastMetadata, errors: np.ndarray) -> None:
        """`errors` are [both models, meters, steps], and NaN where a model has none."""
        scaled = errors / self._scale[:, None]
        is_shared = ~np.isnan(scaled).any(axis=0)
        sums = np.vstack([is_shared.sum(axis=1), scaled.sum(axis=2, where=is_shared)])
        if is_shared.any():
            self._by_series += sums
            self._by_origin[issue.origin] += sums.sum(axis=1)
            self._reach = max(self._reach, issue.origin + errors.shape[2] * issue.resolution - issue.cutoff)

    def result(self) -> dict[str, object] | None:
        """Test the challenger's error less the champion's. Return None if they share no reading."""
        if not self._by_origin:
            return None
        origins, by_origin = pd.Series(list(self._by_origin)), np.array(list(self._by_origin.values())).T

        def table(sums: np.ndarray, model: int) -> pd.DataFrame:
            errors = dict.fromkeys((self._metric, "mape", "rmse"), ratio(sums[model], sums[0]))
            return pd.DataFrame({"points": sums[0], **errors})

        points = by_origin[0].sum()
        losses = {
            name: Losses(
                by_origin[model].sum() / points, table(by_origin, model), table(self._by_series, model)
            )
            for model, name in enumerate(self._models, start=1)
        }
        overlap = math.ceil(self._reach / origins.diff().median()) if len(origins) > 1 else 1
        tests = ModelRanking(dict(reversed(losses.items())), self._metric, overlap).pairs().iloc[0]
        facts = [
            *self._models,
            self._metric,
            len(origins),
            int(points),
            *(loss.overall for loss in losses.values()),
        ]
        return dict(zip(COLUMNS, [*facts, *tests[COLUMNS[len(facts) :]]], strict=True))


def compare_models(challenges: Iterable[Challenge]) -> pd.DataFrame:
    """Return a row per champion and challenger, with a `verdict` on the challenger."""
    table = pd.DataFrame(filter(None, (challenge.result() for challenge in challenges)), columns=COLUMNS)
    table = table.assign(dm_p_holm=holm(table["dm_p"]), wilcoxon_p_holm=holm(table["wilcoxon_p"]))
    # On a few days all meters share one weather, so the test over meters cannot decide alone.
    agrees = np.sign(table["median_over_meters"]) == np.sign(table["difference"])
    over_meters = (table["wilcoxon_p_holm"] < LEVEL) & agrees & table["dm_p"].notna()
    differs = (table["dm_p_holm"] < LEVEL) | over_meters
    verdict = np.select([~differs, table["difference"] < 0], ["undecided", "better"], "worse")
    return table.assign(verdict=verdict)
