"""Quantiles of a forecast: their loss, and how a network's become those that users get."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from metercast.lightning_modules.forecasts.days import Days, lesser, mean_of_known

GUIDES = 3
LITTLE, ENOUGH = 0.25, 0.75
"""Between these shares of an ample number of readings, an interval's least width fades away."""
MISS_WEIGHT, LEVEL_WEIGHT = 0.8, 0.12
"""The parts of that width: how far the forecast is from the readings, and a share of the load itself."""


@dataclass(frozen=True)
class Calibration:
    """What validation showed of a model's quantiles, for some windows."""

    corrections: Tensor
    """[horizon, levels]: what each lacks, in units of restlessness."""
    mixture: Tensor
    """[levels, 1 + guides]: the weights of the corrected distance from the forecast, and of the guides."""
    factors: Tensor
    """[windows, channels, levels]: what the meter's own distances are multiplied by."""

    def distances(self, outputs: Tensor, unit: Tensor, guides: Tensor | None, side: Tensor) -> Tensor:
        distances = corrected_distances(outputs, unit, side, self.corrections)
        if guides is not None:
            distances = (with_guides(distances, guides) * self.mixture).sum(dim=-1)
        return distances * self.factors[:, :, None]


def pinball(quantiles: Tensor, actual: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the pinball loss, averaged over the last dimension of `quantiles`."""
    error = actual[..., None] - quantiles
    return (error * (error.new_tensor(levels) - (error < 0).to(error.dtype))).mean(dim=-1)


def sides(levels: Sequence[float]) -> Tensor:
    return (torch.tensor(levels) - 0.5).sign()


def corrected_distances(outputs: Tensor, unit: Tensor, side: Tensor, corrections: Tensor) -> Tensor:
    """Return how far each quantile in `outputs` [..., forecast + levels] lies from the forecast."""
    return ((outputs[..., 1:] + corrections * unit[..., None] - outputs[..., :1]) * side).clamp(min=0)


def quantiles_around(forecast: Tensor, distances: Tensor, side: Tensor, floor: Tensor) -> Tensor:
    """The median stays the forecast itself. `floor` is [windows, channels]."""
    return torch.maximum(forecast[..., None] + (distances * side).sort(dim=-1).values, floor[..., None, None])


def guides_from(days: Days, forecast: Tensor, levels: Sequence[float]) -> Tensor:
    """Return what the lookback suggests for each distance, as [windows, channels, steps, levels, guides].

    They are the way to the same quantile of the readings at that time of day, and by how much both the day
    and the week before missed: at that time of day, and on the last two days. NaN stands for unknown.
    """
    steps = forecast.shape[-1]
    usual = days.ahead(days.smoothed(days.quantiles(levels)), steps).transpose(2, 3)
    reach = ((usual - forecast[..., None]) * sides(levels)).clamp(min=0)
    misses = lesser(days.changes(1), days.changes(7))[:, :, -7:]
    by_time = days.ahead(days.smoothed(mean_of_known(misses, 2)), steps)[..., None]
    lately = mean_of_known(misses[:, :, -2:], (2, 3))[..., None, None]
    return torch.stack([reach, by_time.expand_as(reach), lately.expand_as(reach)], dim=-1)


def with_guides(distances: Tensor, guides: Tensor) -> Tensor:
    return torch.cat(
        [distances[..., None], torch.where(guides.isnan(), distances[..., None], guides)], dim=-1
    )


def shortness(days: Days, ample: int) -> Tensor:
    """Return [windows, channels, 1, 1], from 1 for few readings to 0 for nearly an ample number."""
    share = (~days.load.isnan()).sum(dim=(2, 3), keepdim=True) / ample
    return ((ENOUGH - share) / (ENOUGH - LITTLE)).clamp(0, 1)


def least_distances(days: Days, ample: int, forecast: Tensor, levels: Sequence[float]) -> Tensor:
    """Return [windows, channels, 1, levels]. Few readings look calm, but they promise less, not more."""
    day = days.load.shape[-1]
    readings = (~days.load.isnan()).sum(dim=(2, 3))
    first_day = forecast[..., torch.arange(min(day, forecast.shape[-1]))]
    miss = mean_of_known((days.load[..., : first_day.shape[-1]] - first_day[:, :, None]).abs(), (2, 3))
    doubt = 1 / (readings / day).clamp(min=0.5)
    from_miss = MISS_WEIGHT * torch.where(miss.isnan(), 0, miss) * (1 + doubt).sqrt()
    deviation = (from_miss**2 + (LEVEL_WEIGHT * doubt * forecast.abs().mean(dim=-1)) ** 2).sqrt()
    normal = forecast.new_tensor([abs(NormalDist().inv_cdf(level)) for level in levels])
    return deviation[..., None, None] * shortness(days, ample) * normal
