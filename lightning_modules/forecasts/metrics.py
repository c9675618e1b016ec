"""Error sums and counts, so that scores depend neither on the batch size nor on the order of windows."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torchmetrics import Metric

from metercast.datamodules import ranks
from metercast.lightning_modules.forecasts import breakdown
from metercast.lightning_modules.forecasts.breakdown import PEAK_SUMS, Breakdown, LocalDays
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.intervals import pinball

POOLED_SUMS = ("windows", "points", "absolute", "squared")
SCALED_SUMS = ("scaled_points", "scaled_absolute", "scaled_squared")
RELATIVE_SUMS = ("actual", "zero_actuals", "relative")
QUANTILE_SUMS = ("pinball", "covered", "coverable")
SIGNED_SUMS = ("signed", "signed_actual")
SUMS = (*POOLED_SUMS, *SCALED_SUMS, *RELATIVE_SUMS, *QUANTILE_SUMS, *SIGNED_SUMS, "fallbacks", *PEAK_SUMS)
OF_QUANTILES = ("pinball", "coverage")


@dataclass(frozen=True)
class Scores:
    """Tables of SUMS, indexed by the Panel's row and by the origin's step."""

    series_sums: pd.DataFrame
    origin_sums: pd.DataFrame
    naive_error: pd.Series
    quantiles: tuple[float, ...] = ()
    breakdown: Breakdown | None = None

    def __add__(self, later: "Scores") -> "Scores":
        """Join these scores with those of later origins."""
        return replace(
            self,
            series_sums=self.series_sums + later.series_sums,
            origin_sums=pd.concat([self.origin_sums, later.origin_sums]),
            breakdown=self.breakdown and later.breakdown and self.breakdown + later.breakdown,
        )

    def of_series(self, chosen: np.ndarray) -> "Scores":
        """Keep only the chosen series. The scores per origin stay as they are."""
        return replace(self, series_sums=self.series_sums[chosen])

    def per_series(self) -> pd.DataFrame:
        rows = self.series_sums.index
        scores = _scores(self.series_sums, self.naive_error.to_numpy()[rows])
        return pd.DataFrame({name: scores[name] for name in scores if name not in self._undefined}, rows)

    @property
    def _undefined(self) -> tuple[str, ...]:
        return OF_QUANTILES[len(self.quantiles) :]  # It takes two quantiles to cover anything.

    @property
    def crosses_zero(self) -> bool:
        """Whether some meter has load of both signs. An error over a load near zero says nothing."""
        sums = self.series_sums
        return bool((sums["signed_actual"].abs() < sums["actual"] * (1 - 1e-9)).any())

    def per_origin(self) -> pd.DataFrame:
        sums = self.origin_sums[self.origin_sums["points"] > 0]
        return pd.DataFrame(_scores(sums, np.nan), sums.index).loc[:, :"mse_scaled"]

    def mae_scaled(self, rows: np.ndarray) -> float | None:
        """Return the scaled MAE pooled over these series, or None if they have no points."""
        sums = self.series_sums.to_numpy()[rows].sum(axis=0)
        points = sums[SUMS.index("scaled_points")]
        return float(sums[SUMS.index("scaled_absolute")] / points) if points else None

    def overall(self) -> dict[str, float | None]:
        """Return the overall scores and counts. An undefined score is None."""
        totals = self.series_sums.sum()
        scores = {name: values[0] for name, values in _scores(totals.to_frame().T, np.nan).items()}
        scores |= self.per_series()[["mape", "nmae", "mase", "cv_rmse"]].mean().to_dict()
        scores |= dict.fromkeys(self._undefined, np.nan)
        names = [*(name for name in scores if name not in ("points", *OF_QUANTILES)), *OF_QUANTILES]
        counts = {name: int(totals[name]) for name in ("windows", "points", "zero_actuals")}
        return {name: float(scores[name]) if np.isfinite(scores[name]) else None for name in names} | counts


class ForecastErrors(Metric):
    """Sums errors. `deviation` is each series' in training, or NaN; `origins` must hold all to come."""

    full_state_update = False
    series_sums: Tensor
    origin_sums: Tensor
    step_sums: Tensor

    def __init__(
        self,
        deviation: np.ndarray,
        origins: np.ndarray,
        quantiles: tuple[float, ...] = (),
        naive_error: np.ndarray | None = None,
        days: LocalDays | None = None,
        shared: bool = True,
    ) -> None:
        """With `days`, also score peaks and break errors down. If `shared`, add up the ranks' sums."""
        super().__init__(sync_on_compute=False)  # Its own syncing would send these CPU tensors over NCCL.
        self._quantiles, self._days, self._shared = quantiles, days, shared
        self._inverse_deviation = torch.tensor(1 / deviation, dtype=torch.float64).nan_to_num(0.0)
        self._naive_error = pd.Series(naive_error, index=range(len(deviation)), dtype=float)
        self._origins = torch.as_tensor(origins).contiguous()
        for name, shape in (
            ("series_sums", (len(deviation), len(SUMS))),
            ("origin_sums", (len(origins), len(SUMS))),
            ("step_sums", (len(breakdown.SUMS), days.horizon if days else 0, 48)),
        ):
            self.add_state(name, torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, forecast: Forecast) -> None:
        observed = forecast.observed
        actual = torch.where(observed, forecast.actual, 0.0).double()
        signed = torch.where(observed, forecast.scored_values - actual, 0.0)
        error = signed.abs()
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
            "signed": signed.sum(dim=-1),
            "signed_actual": actual.sum(dim=-1),
            "fallbacks": forecast.by_rule & (points > 0),
        }
        sums |= dict.fromkeys((*QUANTILE_SUMS, *PEAK_SUMS), torch.zeros_like(points))
        if self._days:
            sums |= dict(zip(PEAK_SUMS, self._days.peak_sums(forecast).unbind(dim=-1), strict=True))
            kinds = self._days.kinds_from(forecast.origins)
            places = (kinds + 48 * torch.arange(self._days.horizon)).flatten()
            parts = (observed, error, observed & (inverse[..., None] > 0), error * inverse[..., None])
            for totals, part in zip(self.step_sums, parts, strict=True):
                summed = part.sum(dim=1) if part.shape[1] > 1 else part  # A sum of one is slow.
                totals.view(-1).scatter_add_(0, places, summed.double().flatten())
        if forecast.intervals:
            quantiles = forecast.intervals.values.nan_to_num(0.0).double()
            sums["pinball"] = (pinball(quantiles, actual, self._quantiles) * observed).sum(dim=-1)
            coverable = observed & (forecast.intervals.unit > 0)  # A constant is covered by any interval.
            covered = coverable & (quantiles[..., 0] <= actual) & (actual <= quantiles[..., -1])
            sums["covered"], sums["coverable"] = covered.sum(dim=-1), coverable.sum(dim=-1)
        stacked = torch.stack([sums[name].double() for name in SUMS], dim=-1)  # [windows, channels, sums]
        self.series_sums.index_add_(0, forecast.rows.flatten(), stacked.flatten(0, 1))
        positions = torch.searchsorted(self._origins, forecast.origins)
        self.origin_sums.index_add_(0, positions, stacked.sum(dim=1))

    def compute(self) -> list[Tensor]:
        local = [self.series_sums, self.origin_sums, self.step_sums]
        return [ranks.total(sums) for sums in local] if self._shared else local

    def scores(self) -> Scores:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The ``compute`` method")  # A rank may have had no batch.
            series_sums, origin_sums, step_sums = self.compute()
        return Scores(
            pd.DataFrame(series_sums.numpy(), columns=SUMS),
            pd.DataFrame(origin_sums.numpy(), columns=SUMS, index=self._origins.numpy()),
            self._naive_error,
            self._quantiles,
            breakdown.tabulate(step_sums) if self._days else None,
        )


def _scores(table: pd.DataFrame, naive_error: np.ndarray | float) -> dict[str, np.ndarray]:
    """Return every score for each row of a table of SUMS. In NumPy, as pandas would slow each validation."""
    sums = dict(zip(SUMS, table.to_numpy().T, strict=True))
    points = sums["points"]
    mae, rmse = _ratio(sums["absolute"], points), np.sqrt(_ratio(sums["squared"], points))
    return {
        "points": points.astype(np.int64),
        "mae": mae,
        "rmse": rmse,
        "mae_scaled": _ratio(sums["scaled_absolute"], sums["scaled_points"]),
        "mse_scaled": _ratio(sums["scaled_squared"], sums["scaled_points"]),
        "mape": _ratio(sums["relative"], points - sums["zero_actuals"]),
        "nmae": _ratio(sums["absolute"], sums["actual"]),
        "pinball": _ratio(sums["pinball"], points),
        "coverage": _ratio(sums["covered"], sums["coverable"]),
        "mase": mae / naive_error,
        "cv_rmse": _ratio(rmse * points, sums["signed_actual"]),
        "bias": _ratio(sums["signed"], points),
        "peak_mae": _ratio(sums["peak_absolute"], sums["peaks"]),
        "peak_hour_mae": _ratio(sums["peak_hours"], sums["peaks"]),
    }


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)
