"""Quantiles of a forecast: their loss, and how a network's become those that users get."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor, nn

from metercast.lightning_modules.forecasts.levels import TAIL_LEVELS, Interpolation
from metercast.lightning_modules.forecasts.recent_days import RecentDays, lesser, mean_of_known

REFERENCE_WIDTHS = 3
DEFAULT_CORRECTION, DEFAULT_MIXTURE = 1.0, (0.5, 0.15, 0.5, 0.2)
"""The 80% interval of a model with neither quantiles nor a calibration, as a rule of thumb."""
LITTLE, ENOUGH = 0.25, 0.75
"""Between these shares of an ample number of readings, an interval's least width fades away."""
MISS_WEIGHT, LEVEL_WEIGHT = 0.8, 0.12
"""The parts of that width: how far the forecast is from the readings, and a share of the load itself."""


@dataclass(frozen=True)
class IntervalRule:
    """A Calibration as it applies to some windows and to the wanted levels. See there for the fields."""

    levels: tuple[float, ...]
    corrections: Tensor
    mixture: Tensor | None
    """None where the reference widths have no weight, which saves computing them."""
    factors: Tensor
    """[windows, channels, levels]"""
    interpolation: Interpolation | None = None
    """Leads from `levels` to the wanted ones, if they differ."""

    def distances(self, outputs: Tensor, unit: Tensor, widths: Tensor | None) -> Tensor:
        """Return how far each calibrated quantile lies from the forecast."""
        distances = corrected_distances(outputs, unit, sides(self.levels), self.corrections)
        if widths is not None and self.mixture is not None:
            distances = (with_reference_widths(distances, widths) * self.mixture).sum(dim=-1)
        return distances * self.factors[:, :, None]


class Calibration(nn.Module):
    """What validation showed of a model's errors. Until it is fitted, it changes no quantile."""

    is_fitted: Tensor
    corrections: Tensor
    """[horizon, levels]: what each quantile lacks, in units of the lookback's volatility."""
    mixture: Tensor
    """[levels, 1 + REFERENCE_WIDTHS]: the weights of the corrected distance, and of each reference width."""
    meter_factors: Tensor
    """[meters + 1, levels]: what each meter's distances are multiplied by. The last row is for new ones."""
    tail_factors: Tensor
    """[TAIL_LEVELS]: the shape of the errors, from which other levels follow."""
    totals: Tensor
    """[groups, horizon, levels]: the corrections of each total. With NaN it takes its own forecast's."""

    def __init__(
        self, levels: tuple[float, ...], horizon: int, meters: int, groups: int, from_lookback: bool = False
    ) -> None:
        """With `from_lookback`, it starts as a rule of thumb, for a network that gives no quantiles."""
        super().__init__()
        self.levels, count = levels, len(levels)
        mixture = torch.tensor(DEFAULT_MIXTURE) if from_lookback else torch.eye(1 + REFERENCE_WIDTHS)[0]
        correction = DEFAULT_CORRECTION * from_lookback * sides(levels)
        self.register_buffer("is_fitted", torch.tensor(False))
        self.register_buffer("corrections", correction.repeat(horizon, 1))
        self.register_buffer("mixture", mixture.repeat(count, 1))
        self.register_buffer("meter_factors", torch.ones(meters + 1, count))
        self.register_buffer("tail_factors", torch.ones(len(TAIL_LEVELS)))
        self.register_buffer("totals", torch.full((groups, horizon, count), torch.nan))
        self.register_load_state_dict_pre_hook(_keep_what_is_not_stored)

    def rule_for(self, wanted: tuple[float, ...], trained_rows: Tensor) -> IntervalRule:
        """`trained_rows` [windows, channels] are the meters' positions in the Preparation, or -1."""
        mixture = self.mixture.cpu()
        is_plain = bool((mixture == torch.eye(1 + REFERENCE_WIDTHS)[0]).all())
        return IntervalRule(
            self.levels,
            self.corrections.cpu(),
            None if is_plain else mixture,
            self.meter_factors.cpu()[trained_rows],
            None if wanted == self.levels else Interpolation.of(self.levels, wanted, self.tail_factors.cpu()),
        )


def _keep_what_is_not_stored(
    calibration: nn.Module, state: dict[str, Tensor], prefix: str, *_: object
) -> None:
    """Let a checkpoint hold only the parts that it has measured. The others keep their defaults."""
    for name, default in calibration.state_dict(prefix=prefix).items():
        state.setdefault(name, default)


def sides(levels: Sequence[float]) -> Tensor:
    """Return -1 for each level below the median, and 1 for each above it."""
    return (torch.tensor(levels) - 0.5).sign()


def corrected_distances(outputs: Tensor, unit: Tensor, side: Tensor, corrections: Tensor) -> Tensor:
    """Return how far each quantile in `outputs` [..., forecast + levels] lies from the forecast."""
    return ((outputs[..., 1:] + corrections * unit[..., None] - outputs[..., :1]) * side).clamp(min=0)


def quantiles_around(
    forecast: Tensor,
    distances: Tensor,
    side: Tensor,
    floor: Tensor,
    interpolation: Interpolation | None = None,
) -> Tensor:
    """Return rising quantiles, whose median is the forecast itself. `floor` is [windows, channels]."""
    quantiles = forecast[..., None] + (distances * side).sort(dim=-1).values
    quantiles = interpolation(forecast, quantiles) if interpolation else quantiles
    return torch.maximum(quantiles, floor[..., None, None])


def reference_widths(days: RecentDays, forecast: Tensor, levels: Sequence[float]) -> Tensor:
    """Return what the lookback suggests for each distance, as [windows, channels, steps, levels, 3].

    They are the way to the same quantile of the readings at that time of day, and by how much both the day
    and the week before missed: at that time of day, and on the last two days. NaN stands for unknown.
    """
    steps = forecast.shape[-1]
    usual = days.ahead(days.smoothed(days.quantiles(levels)), steps).transpose(2, 3)
    to_usual = ((usual - forecast[..., None]) * sides(levels)).clamp(min=0)
    misses = lesser(days.changes(1), days.changes(7))[:, :, -7:]
    by_time = days.ahead(days.smoothed(mean_of_known(misses, 2)), steps)[..., None]
    lately = mean_of_known(misses[:, :, -2:], (2, 3))[..., None, None]
    return torch.stack([to_usual, by_time.expand_as(to_usual), lately.expand_as(to_usual)], dim=-1)


def with_reference_widths(distances: Tensor, widths: Tensor) -> Tensor:
    """Return [..., 1 + REFERENCE_WIDTHS]: each distance and its widths. It stands in for an unknown one."""
    own = distances[..., None]
    return torch.cat([own, torch.where(widths.isnan(), own, widths)], dim=-1)


def shortness(days: RecentDays, ample: int) -> Tensor:
    """Return [windows, channels, 1, 1], from 1 for few readings to 0 for nearly an ample number."""
    share = (~days.load.isnan()).sum(dim=(2, 3), keepdim=True) / ample
    return ((ENOUGH - share) / (ENOUGH - LITTLE)).clamp(0, 1)


def least_distances(days: RecentDays, ample: int, forecast: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the least distances as [windows, channels, 1, levels]. Few readings understate the spread."""
    day = days.load.shape[-1]
    readings = (~days.load.isnan()).sum(dim=(2, 3))
    first_day = forecast[..., torch.arange(min(day, forecast.shape[-1]))]
    miss = mean_of_known((days.load[..., : first_day.shape[-1]] - first_day[:, :, None]).abs(), (2, 3))
    uncertainty = 1 / (readings / day).clamp(min=0.5)
    from_miss = MISS_WEIGHT * torch.where(miss.isnan(), 0, miss) * (1 + uncertainty).sqrt()
    deviation = (from_miss**2 + (LEVEL_WEIGHT * uncertainty * forecast.abs().mean(dim=-1)) ** 2).sqrt()
    normal = forecast.new_tensor([abs(NormalDist().inv_cdf(level)) for level in levels])
    return deviation[..., None, None] * shortness(days, ample) * normal
