"""Error sums and counts, so that scores depend neither on the batch size nor on the order of windows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torchmetrics import Metric

from evaluation.forecast import Forecast
from evaluation.intervals import pinball

SUMS = (
    "windows",
    "points",
    "absolute",
    "squared",
    "scaled_points",
    "scaled_absolute",
    "scaled_squared",
    "actual",
    "zero_actuals",
    "relative",
    "pinball",
    "covered",
)


@dataclass(frozen=True)
class Scores:
    """Tables of SUMS, indexed by the Panel's row and by the origin's step."""

    series_sums: pd.DataFrame
    origin_sums: pd.DataFrame
    quantiles: tuple[float, ...] = ()

    def of_series(self, chosen: np.ndarray) -> "Scores":
        """Only the scores that pool over series change."""
        return replace(self, series_sums=self.series_sums[chosen])

    def per_series(self) -> pd.DataFrame:
        sums = self.series_sums
        table = _pooled(sums)
        table["mape"] = _ratio(sums["relative"], sums["points"] - sums["zero_actuals"])
        table["nmae"] = _ratio(sums["absolute"], sums["actual"])
        return table.assign(**self._of_quantiles(sums))

    def _of_quantiles(self, sums: pd.DataFrame) -> dict[str, pd.Series]:
        scores = {
            "pinball": _ratio(sums["pinball"], sums["points"]),
            "coverage": _ratio(sums["covered"], sums["points"]),
        }
        return dict(list(scores.items())[: len(self.quantiles)])  # It takes two to cover anything.

    def per_origin(self) -> pd.DataFrame:
        return _pooled(self.origin_sums[self.origin_sums["points"] > 0])

    def mae_scaled(self, rows: np.ndarray) -> float | None:
        """Pooled over these series; None if they have no points."""
        sums = self.series_sums.to_numpy()[rows].sum(axis=0)
        points = sums[SUMS.index("scaled_points")]
        return float(sums[SUMS.index("scaled_absolute")] / points) if points else None

    def overall(self) -> dict[str, float | None]:
        """The contract's scores and counts. An undefined one is None."""
        totals = self.series_sums.sum().to_frame().T
        scores = {**_pooled(totals).iloc[0].drop("points"), **self.per_series()[["mape", "nmae"]].mean()}
        scores |= {"pinball": np.nan, "coverage": np.nan}
        scores |= {name: figure.iloc[0] for name, figure in self._of_quantiles(totals).items()}
        return {
            **{name: float(value) if np.isfinite(value) else None for name, value in scores.items()},
            **{name: int(totals[name].iloc[0]) for name in ("windows", "points", "zero_actuals")},
        }


class ForecastErrors(Metric):
    """`deviation` is that of each series' training part, or NaN. `origins` must hold every origin to come."""

    full_state_update = False
    series_sums: Tensor
    origin_sums: Tensor

    def __init__(self, deviation: np.ndarray, origins: range, quantiles: tuple[float, ...] = ()) -> None:
        super().__init__()
        self._quantiles = quantiles
        self._inverse_deviation = torch.tensor(1 / deviation, dtype=torch.float64).nan_to_num(0.0)
        self._origins = origins
        for name, rows in (("series_sums", len(deviation)), ("origin_sums", len(origins))):
            self.add_state(name, torch.zeros(rows, len(SUMS), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, forecast: Forecast) -> None:
        observed = forecast.observed
        actual = torch.where(observed, forecast.actual, 0.0).double()
        error = torch.where(observed, forecast.scored_values - actual, 0.0).abs()
        nonzero = actual != 0
        inverse = self._inverse_deviation[forecast.rows]
        points, absolute, squared = observed.sum(dim=-1), error.sum(dim=-1), error.square().sum(dim=-1)
        sums = {
            "windows": points > 0,
            "points": points,
            "absolute": absolute,
            "squared": squared,
            "scaled_points": points * (inverse > 0),
            "scaled_absolute": absolute * inverse,
            "scaled_squared": squared * inverse.square(),
            "actual": actual.abs().sum(dim=-1),
            "zero_actuals": points - nonzero.sum(dim=-1),
            "relative": torch.where(nonzero, error / actual.abs(), 0.0).sum(dim=-1),
        }
        sums["pinball"] = sums["covered"] = torch.zeros_like(points)
        if forecast.intervals:
            quantiles = forecast.intervals.values.nan_to_num(0.0).double()
            sums["pinball"] = (pinball(quantiles, actual, self._quantiles) * observed).sum(dim=-1)
            sums["covered"] = (observed & (quantiles[..., 0] <= actual) & (actual <= quantiles[..., -1])).sum(
                dim=-1
            )
        stacked = torch.stack([sums[name].double() for name in SUMS], dim=-1)  # [windows, channels, sums]
        self.series_sums.index_add_(0, forecast.rows.flatten(), stacked.flatten(0, 1))
        positions = (forecast.origins - self._origins.start) // self._origins.step
        self.origin_sums.index_add_(0, positions, stacked.sum(dim=1))

    def compute(self) -> tuple[Tensor, Tensor]:
        return self.series_sums, self.origin_sums

    def scores(self) -> Scores:
        series_sums, origin_sums = self.compute()
        return Scores(
            pd.DataFrame(series_sums.numpy(), columns=SUMS),
            pd.DataFrame(origin_sums.numpy(), columns=SUMS, index=self._origins),
            self._quantiles,
        )


def _pooled(sums: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "points": sums["points"].astype(np.int64),
            "mae": _ratio(sums["absolute"], sums["points"]),
            "rmse": np.sqrt(_ratio(sums["squared"], sums["points"])),
            "mae_scaled": _ratio(sums["scaled_absolute"], sums["scaled_points"]),
            "mse_scaled": _ratio(sums["scaled_squared"], sums["scaled_points"]),
        }
    )


def _ratio(numerator: pd.Series, denominator: pd.Series) -> pd.Series:
    return numerator / denominator.where(denominator > 0)
