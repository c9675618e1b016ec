"""What the Combiner reads: three forecasts of each step, and what tells which of them to trust."""

from dataclasses import dataclass

import torch
from torch import Tensor

from metercast.datamodules.batch import DAY_FEATURES, Batch, Dimensions, RegressionRow
from metercast.lightning_modules.networks.day_transformer.days import HOURS, MEDIAN, squash

CHANGES, FEATURES = 13, 59
LOWEST_OF_DAYS = 14


@dataclass(frozen=True)
class Points:
    """All tensors share their first dimensions."""

    unit: Tensor
    """The size of the error that the network expects. All else is relative to it."""
    gaps: Tensor
    """[..., 2, levels - 1]: between neighbouring quantiles, the network's and its adjusted ones."""
    changes: Tensor
    """[..., CHANGES]: the ways from the network's median to the regression and to the adjusted median, and
    others that it may go."""
    features: Tensor
    """[..., FEATURES]. The first two are the logarithms of those two forecasts' errors over the network's,
    and the last are the calendar's."""

    @classmethod
    def of(cls, quantiles: Tensor, adjusted: Tensor, batch: Batch, dimensions: Dimensions) -> "Points":
        """Both kinds of quantiles are the network's, as [windows, channels, horizon, LEVELS]."""
        assert batch.regression is not None
        day = dimensions.steps_per_day
        to_hours, to_steps, to_days, to_neighbours = _averages(batch.horizon, day, quantiles.device)
        hourly = batch.regression[..., : len(to_steps)].float()
        scale = batch.scale.nan_to_num(1.0).clamp(min=1e-20)
        plain, rows = (hourly @ to_steps).unbind(-2), (hourly / scale[..., None] @ to_steps).unbind(-2)

        def daily(values: Tensor) -> Tensor:
            return values @ to_hours @ to_days @ to_steps

        def nearby(values: Tensor) -> Tensor:
            return values @ to_hours @ to_neighbours @ to_steps

        median, both = quantiles[..., MEDIAN], torch.stack([quantiles, adjusted], dim=-2)
        width, adjusted_width = ((both[..., -2] - both[..., 1]) / 3.2).unbind(-1)
        daily_width = daily(width) + 1e-6
        unit = (width + daily_width) / 2

        def size(values: Tensor, compared: Tensor = unit) -> Tensor:
            return (values / compared + 0.02).log().clamp(max=4)

        forecast = (hourly[..., RegressionRow.FORECAST, :] - batch.offset) / scale
        ways = [(forecast - median @ to_hours) @ to_steps, adjusted[..., MEDIAN] - median]
        between = ways[0] - ways[1]
        effects = [RegressionRow.WEATHER, RegressionRow.SPECIAL, RegressionRow.LAST_SPECIAL]
        others = [*map(nearby, ways), *map(daily, ways), between, nearby(median) - median]
        others += [rows[row] for row in (*effects, RegressionRow.LAST_ERROR, RegressionRow.BIAS)]
        changes = torch.stack([*ways, *others], dim=-1) / unit[..., None]
        recent, gaps = rows[RegressionRow.RECENT_ERROR], both.diff(dim=-1) / unit[..., None, None]
        daily_recent, typical = daily(recent) + 1e-6, rows[RegressionRow.TYPICAL_ERROR]
        lead = (torch.arange(batch.horizon, device=unit.device) + 0.5) * HOURS / day
        calendar = batch.future_covariates[:, None, :, : dimensions.calendar_features].float()
        past, (own, other) = batch.past_load[..., -LOWEST_OF_DAYS * day :].float(), gaps.unbind(-2)
        lowest, level = past.amin(dim=-1, keepdim=True), past.mean(dim=-1, keepdim=True)
        features = [
            size(daily_recent, daily_width),
            size(daily(adjusted_width), daily_width),
            size(adjusted_width),
            size(nearby(recent)),
            size(width, daily_width),
            size(typical),
            size(rows[RegressionRow.LATEST_ERROR]),
            size(rows[RegressionRow.BASELINE_ERROR], daily_recent),
            size(daily(typical), daily_recent),
            size(rows[RegressionRow.SPECIAL_ERROR], daily(typical) + 1e-6),
            *(size(daily(way.abs())) for way in (*ways, between)),
            *(squash(daily(rows[row].abs()) / daily_width) for row in effects),
            *(squash(daily(rows[row]) / daily_width) for row in (*effects[:2], RegressionRow.LAST_ERROR)),
            *squash(changes).clamp(-4, 4).unbind(-1),
            *squash(changes[..., :2]).abs().clamp(max=4).unbind(-1),
            *(size(g[..., -2] + g[..., -3], g[..., 1] + g[..., 2] + 1e-6) for g in (own, other)),
            size(own[..., 0] + own[..., -1], own[..., 2] + own[..., 3] + 1e-6),
            *(squash((values - lowest) / unit) / 2 for values in (median, quantiles[..., 1])),
            size(level - lowest, daily_width) / 2,
            (past <= lowest + 1e-4).float().mean(dim=-1, keepdim=True) * 3,
            squash((median - level) / daily_width) / 2,
            squash((daily(median) - level) / daily_width) / 2,
            squash((past[..., -day:].mean(dim=-1, keepdim=True) - level) / daily_width) / 2,
            plain[RegressionRow.NEW_DAY].clamp(max=2),
            plain[RegressionRow.NEW_WEATHER].clamp(max=2),
            plain[RegressionRow.LAST_READ],
            (plain[RegressionRow.DAYS].clamp(min=1) / 300).log(),
            (plain[RegressionRow.DAYS] > 370).float(),
            lead.log() / 2 - 1,
            (-lead / 3).exp(),
            (lead / HOURS).floor().clamp(max=2),
            torch.full_like(lead, float(day > HOURS)),
            *(calendar[..., at] if at < calendar.shape[-1] else 0 * lead for at in DAY_FEATURES),
        ]
        return cls(unit, gaps, changes, torch.stack(torch.broadcast_tensors(*features), dim=-1))


def _averages(horizon: int, day: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the matrices to hours and back to steps, then to the means of days and of nearby hours."""
    edges = torch.arange(horizon + 1, device=device)[:, None] * HOURS / day
    hours = torch.arange(-(-horizon * HOURS // day), device=device)
    middles = ((edges[1:] + edges[:-1]).T / 2 - 0.5).clamp(0, len(hours) - 1)
    matrices = (
        (torch.minimum(edges[1:], hours + 1) - torch.maximum(edges[:-1], hours)).relu(),
        (1 - (middles - hours[:, None]).abs()).relu(),
        (hours[:, None] // HOURS == hours // HOURS).float(),
        (3.0 - (hours[:, None] - hours).abs()).relu(),
    )
    to_hours, to_steps, to_days, to_neighbours = (matrix / matrix.sum(dim=0) for matrix in matrices)
    return to_hours, to_steps, to_days, to_neighbours
