"""Weighs the regression on a meter's own years beside the network's forecast, and sets the intervals anew."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import DAY_FEATURES, Batch, Dimensions, RegressionRow
from metercast.lightning_modules.networks.day_transformer.days import (
    HOURS,
    LEVELS,
    MEDIAN,
    in_float32,
    squash,
)
from metercast.lightning_modules.networks.day_transformer.windows import interpolation
from metercast.lightning_modules.networks.parts import starting_at_zero

CHANGES, FEATURES, HIDDEN = 8, 37, 64


@dataclass(frozen=True)
class Points:
    """What the Combiner reads of each step of a forecast. All tensors share their first dimensions."""

    unit: Tensor
    """The size of the error that the network expects. All else is relative to it."""
    gaps: Tensor
    """[..., levels - 1]: between the network's neighbouring quantiles."""
    changes: Tensor
    """[..., CHANGES]: the way from the network's median to the regression, and others that it may go."""
    features: Tensor
    """[..., FEATURES]. The first is the logarithm of the regression's error over the network's."""

    @classmethod
    def of(cls, quantiles: Tensor, batch: Batch, dimensions: Dimensions) -> "Points":
        """`quantiles` are the network's, as [windows, channels, horizon, LEVELS]."""
        assert batch.regression is not None
        dimensions = replace(dimensions, horizon=batch.horizon)
        to_hours, to_steps, to_days, to_neighbours = _averages(dimensions, quantiles.device)
        hourly = batch.regression[..., : len(to_steps)].float()
        scale = batch.scale.nan_to_num(1.0).clamp(min=1e-20)
        plain, rows = (hourly @ to_steps).unbind(-2), (hourly / scale[..., None] @ to_steps).unbind(-2)
        median, width = quantiles[..., MEDIAN], (quantiles[..., -2] - quantiles[..., 1]) / 3.2
        daily_width = width @ to_hours @ to_days @ to_steps + 1e-6
        unit = (width + daily_width) / 2

        def smoothed(values: Tensor, matrix: Tensor) -> Tensor:
            return values @ to_hours @ matrix @ to_steps

        def size(values: Tensor, compared: Tensor = unit) -> Tensor:
            return (values / compared + 0.02).log().clamp(max=4)

        way = (hourly[..., RegressionRow.FORECAST, :] - batch.offset) / scale - median @ to_hours
        ways = [way @ to_steps, way @ to_neighbours @ to_steps, way @ to_days @ to_steps]
        effects = [RegressionRow.WEATHER, RegressionRow.SPECIAL, RegressionRow.LAST_SPECIAL]
        errors = [RegressionRow.LAST_ERROR, RegressionRow.BIAS]
        changes = torch.stack([*ways, *(rows[row] for row in effects + errors)], dim=-1) / unit[..., None]
        recent, gaps = rows[RegressionRow.RECENT_ERROR], quantiles.diff(dim=-1) / unit[..., None]
        daily_recent, lead = smoothed(recent, to_days), torch.arange(dimensions.horizon, device=unit.device)
        lead = (lead + 0.5) * HOURS / dimensions.steps_per_day
        calendar = batch.future_covariates[:, None, :, : dimensions.calendar_features].float()
        features = [
            size(daily_recent, daily_width),
            size(smoothed(recent, to_neighbours)),
            size(width, daily_width),
            *(size(rows[row]) for row in (RegressionRow.TYPICAL_ERROR, RegressionRow.LATEST_ERROR)),
            size(rows[RegressionRow.BASELINE_ERROR], daily_recent + 1e-6),
            size(smoothed(rows[RegressionRow.TYPICAL_ERROR], to_days), daily_recent + 1e-6),
            size(smoothed(ways[0].abs(), to_days)),
            *(squash(smoothed(rows[row].abs(), to_days) / daily_width) for row in effects),
            *squash(changes).clamp(-4, 4).unbind(-1),
            squash(changes[..., 0]).abs().clamp(max=4),
            size(gaps[..., -2] + gaps[..., -3], gaps[..., 1] + gaps[..., 2] + 1e-6),
            size(gaps[..., 0] + gaps[..., -1], gaps[..., 2] + gaps[..., 3] + 1e-6),
            plain[RegressionRow.NEW_DAY].clamp(max=2),
            plain[RegressionRow.NEW_WEATHER].clamp(max=2),
            plain[RegressionRow.LAST_READ],
            (plain[RegressionRow.DAYS].clamp(min=1) / 300).log(),
            (plain[RegressionRow.DAYS] > 370).float(),
            lead.log() / 2 - 1,
            (-lead / 3).exp(),
            (lead / HOURS).floor().clamp(max=2),
            torch.full_like(lead, float(dimensions.steps_per_day > HOURS)),
            *(calendar[..., at] if at < calendar.shape[-1] else 0 * lead for at in DAY_FEATURES),
        ]
        return cls(unit, gaps, changes, torch.stack(torch.broadcast_tensors(*features), dim=-1))


class Combiner(nn.Module):
    """Untrained, it weighs the two forecasts by the inverse squares of their errors."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Sequential(
            nn.Linear(FEATURES, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, HIDDEN), nn.SiLU()
        )
        self.output = starting_at_zero(nn.Linear(HIDDEN, 3 + CHANGES + len(LEVELS) - 1))
        self.mean_share = starting_at_zero(nn.Linear(HIDDEN, 1))

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        """Return the quantiles less the network's median, and the change of its mean, in the points' unit."""
        hidden, ratio = self.hidden(points.features), points.features[..., :1]
        trust, shift, discord, gates, widening = self.output(hidden).split(
            [1, 1, 1, CHANGES, len(LEVELS) - 1], dim=-1
        )
        # The trust is bounded, so a regression that errs far more than the network always drops out.
        weight = (3 * (trust / 3).tanh() - 2 * ratio).sigmoid()
        others = (gates * squash(points.changes)).sum(dim=-1, keepdim=True) + 0.3 * shift
        change = weight * (points.changes[..., :1] + others)
        gaps = points.gaps * (widening.clamp(-2, 2) + weight * ratio).exp()
        # Where the two forecasts are far apart, either may be the right one.
        gaps = gaps + (discord - 3).sigmoid() * points.changes[..., 1:2].abs() * 4 * weight * (1 - weight)
        quantiles = nn.functional.pad(gaps.cumsum(dim=-1), (1, 0))
        # The mean's loss is noisy, so it teaches only its own layer.
        of_mean = change.detach() * (1 + self.mean_share(hidden.detach()))
        return quantiles - quantiles[..., MEDIAN, None] + change, of_mean[..., 0]


class WithLongMemory(nn.Module):
    """A window without a regression keeps the forecast of the network, which must give all LEVELS."""

    between_levels: Tensor
    normal: Tensor

    def __init__(self, network: nn.Module, dimensions: Dimensions, levels: Sequence[float]) -> None:
        super().__init__()
        self.network, self.combiner, self.dimensions = network, Combiner(), dimensions
        self.register_buffer("between_levels", interpolation([0.5, *levels]), persistent=False)
        self.register_buffer("normal", torch.tensor([*map(NormalDist().inv_cdf, LEVELS)]), persistent=False)

    def forward(self, batch: Batch, return_mean: bool = False) -> Tensor:
        outputs = self.network(batch, return_mean=True).float()
        with in_float32(batch.past_load):
            quantiles, mean = outputs[..., 1:-1], outputs[..., -1]
            if batch.regression is not None:
                quantiles, mean = self._combined(quantiles, mean, batch)
            values = quantiles @ self.between_levels
        values = torch.cat([values, mean[..., None]], dim=-1) if return_mean else values
        return values if values.shape[-1] > 1 else values[..., 0]

    def _combined(self, quantiles: Tensor, mean: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        assert batch.regression is not None
        points = Points.of(quantiles, batch, self.dimensions)
        changes, of_mean = self.combiner(points)
        changes, median = (
            changes * points.unit[..., None],
            changes[..., MEDIAN, None] * points.unit[..., None],
        )
        # The Combiner has learned on observed weather, so the error of a weather forecast comes on top.
        hours = torch.arange(batch.horizon, device=mean.device) * HOURS // self.dimensions.steps_per_day
        weather = (batch.regression[..., RegressionRow.WEATHER_ERROR, hours] / batch.scale)[..., None]
        distances = torch.hypot(changes - median, weather * self.normal) * self.normal.sign()
        combined = quantiles[..., MEDIAN, None] + median + distances
        serves = (batch.regression[..., RegressionRow.DAYS, :1] > 0) & combined.isfinite().flatten(2).all(
            -1, True
        )
        return torch.where(serves[..., None], combined, quantiles), torch.where(
            serves, mean + of_mean * points.unit, mean
        )


def _averages(dimensions: Dimensions, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the matrices to hours and back to steps, then to the means of days and of nearby hours."""
    edges = torch.arange(dimensions.horizon + 1, device=device)[:, None] * HOURS / dimensions.steps_per_day
    hours = torch.arange(-(-dimensions.horizon * HOURS // dimensions.steps_per_day), device=device)
    middles = ((edges[1:] + edges[:-1]).T / 2 - 0.5).clamp(0, len(hours) - 1)
    matrices = (
        (torch.minimum(edges[1:], hours + 1) - torch.maximum(edges[:-1], hours)).relu(),
        (1 - (middles - hours[:, None]).abs()).relu(),
        (hours[:, None] // HOURS == hours // HOURS).float(),
        (3.0 - (hours[:, None] - hours).abs()).relu(),
    )
    to_hours, to_steps, to_days, to_neighbours = (matrix / matrix.sum(dim=0) for matrix in matrices)
    return to_hours, to_steps, to_days, to_neighbours
