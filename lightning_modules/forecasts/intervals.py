"""Quantiles of a forecast: their loss, and their conformal calibration."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_modules.forecasts.forecast import Forecast, Intervals


def pinball(quantiles: Tensor, actual: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the pinball loss, averaged over the last dimension of `quantiles`."""
    error = actual[..., None] - quantiles
    return (error * (error.new_tensor(levels) - (error < 0).to(error.dtype))).mean(dim=-1)


def calibrated(outputs: Tensor, unit: Tensor, levels: Sequence[float], corrections: Tensor) -> Intervals:
    """Correct the quantiles in `outputs` [..., forecast + levels]. The median stays the forecast itself."""
    forecast, side = outputs[..., :1], torch.tensor(levels) - 0.5
    offsets = outputs[..., 1:] + corrections * unit[..., None] - forecast
    offsets = (offsets * side.sign()).clamp(min=0) * side.sign()
    return Intervals(forecast + offsets.sort(dim=-1).values, unit)


def shortfalls(forecast: Forecast) -> Tensor:
    """Return [series windows, horizon, levels]: the units by which actuals exceed each quantile, or NaN."""
    assert forecast.intervals
    usable = forecast.observed & ~forecast.by_rule[..., None]
    actual = torch.where(usable, forecast.actual, torch.nan)
    excess = actual[..., None] - forecast.intervals.values
    return (excess / forecast.intervals.unit[..., None]).flatten(0, 1)


def conformal_corrections(scores: Tensor, levels: Sequence[float]) -> Tensor:
    """Return [horizon, levels] from `shortfalls`. Ranks round outwards, as in split conformal prediction."""
    counts, wanted = scores.isfinite().sum(dim=0), torch.tensor(levels, dtype=torch.float64)
    exact = (counts + 1) * wanted
    ranks = torch.where(wanted < 0.5, (exact + 1e-9).floor(), (exact - 1e-9).ceil())
    ranks = torch.minimum(ranks.long(), counts).clamp(min=1)
    return scores.sort(dim=0).values.gather(0, ranks[None] - 1)[0].nan_to_num(0.0)  # NaN sorts last.
