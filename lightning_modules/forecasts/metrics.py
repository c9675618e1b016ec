"""The sums of a backtest's errors, by meter and by origin. `scores` defines what follows from them."""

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
from metercast.lightning_modules.forecasts.scores import (
    AVERAGED_OVER_METERS,
    POINT_SUMS,
    QUANTILE_SUMS,
    SCALED_SUMS,
    point_terms,
    quantile_terms,
    scaled_sums,
    scores_from,
)

SUMS = ("windows", *POINT_SUMS, *SCALED_SUMS, *QUANTILE_SUMS, "signed_actual", "fallbacks", *PEAK_SUMS)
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
        names = ["points", "mae", "rmse", "mae_scaled", "mse_scaled", *["pinball"] * bool(self.quantiles)]
        return pd.DataFrame(_scores(sums, np.nan), sums.index)[names]

    def mae_scaled(self, rows: np.ndarray) -> float | None:
        """Return the scaled MAE pooled over these series, or None if they have no points."""
        sums = self.series_sums.to_numpy()[rows].sum(axis=0)
        points = sums[SUMS.index("scaled_points")]
        return float(sums[SUMS.index("scaled_absolute")] / points) if points else None

    def overall(self) -> dict[str, float | None]:
        """Return the overall scores and counts. An undefined score is None."""
        totals = self.series_sums.sum()
        scores = {name: values[0] for name, values in _scores(totals.to_frame().T, np.nan).items()}
        scores |= self.per_series()[list(AVERAGED_OVER_METERS)].mean().to_dict()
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
        terms = point_terms(torch.where(observed, forecast.scored_values.double(), 0.0), actual, observed)
        if forecast.intervals:
            quantiles = forecast.intervals.values.nan_to_num(0.0).double()
            terms |= quantile_terms(quantiles, actual, observed, self._quantiles)
        inverse, error = self._inverse_deviation[forecast.rows], terms["absolute"]
        sums = dict.fromkeys(SUMS, torch.zeros_like(inverse))
        sums |= {name: term.sum(dim=-1) for name, term in terms.items()}
        sums |= scaled_sums(sums, inverse)
        sums["windows"], sums["signed_actual"] = sums["points"] > 0, actual.sum(dim=-1)
        sums["fallbacks"] = forecast.by_rule & sums["windows"]
        if self._days:
            sums |= dict(zip(PEAK_SUMS, self._days.peak_sums(forecast).unbind(dim=-1), strict=True))
            kinds = self._days.kinds_from(forecast.origins)
            places = (kinds + 48 * torch.arange(self._days.horizon)).flatten()
            parts = (observed, error, observed & (inverse[..., None] > 0), error * inverse[..., None])
            for totals, part in zip(self.step_sums, parts, strict=True):
                summed = part.sum(dim=1) if part.shape[1] > 1 else part  # A sum of one is slow.
                totals.view(-1).scatter_add_(0, places, summed.double().flatten())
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
    return scores_from(dict(zip(SUMS, table.to_numpy().T, strict=True), naive_error=naive_error))
