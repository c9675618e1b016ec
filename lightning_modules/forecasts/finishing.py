"""From a network's outputs in real units to what users get: no negative load, and intervals that hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from metercast.lightning_modules.forecasts.forecast import Intervals
from metercast.lightning_modules.forecasts.intervals import (
    IntervalRule,
    least_distances,
    quantiles_around,
    reference_widths,
    shortness,
    sides,
)
from metercast.lightning_modules.forecasts.recent_days import MOST_DAYS, RecentDays
from metercast.lightning_modules.networks.wrappers import volatility

DAYS_FOR_A_DISTRIBUTION = 2
"""A model that knows its distribution has learned from short histories, but from none under a day."""


@dataclass(frozen=True)
class RawForecast:
    """Some windows' outputs and lookbacks. `predict` and an exported model finish them alike."""

    outputs: Tensor
    """[windows, channels, steps from the cutoff, 1 + levels]: the forecast, then any quantiles."""
    trim: Callable[[Tensor], Tensor]
    """Cuts the steps from the cutoff to those of the horizon."""
    floor: Tensor
    """[windows, channels]: 0 for a meter that has never been negative, and else minus infinity."""
    past: Tensor
    """The standardised lookback, with its gaps filled."""
    observed: Tensor
    offset: Tensor
    scale: Tensor
    day: int
    knows_distribution: bool

    @property
    def values(self) -> Tensor:
        return torch.maximum(self.trim(self.outputs)[..., 0], self.floor[..., None])

    @cached_property
    def unit(self) -> Tensor:
        """[windows, channels, 1]: the lookback's volatility in real units, or 0 for a constant load."""
        varies = self.past.amax(dim=-1, keepdim=True) > self.past.amin(dim=-1, keepdim=True)
        return torch.where(varies, volatility(self.past, self.day) * self.scale, 0)

    def uncalibrated(self, levels: Sequence[float]) -> Intervals:
        return Intervals(self._outputs_for(levels)[..., 1:], self.unit, self._reference_widths(levels))

    def intervals(self, rule: IntervalRule) -> Intervals:
        """Return the quantiles: calibrated, widened where the history is short, and at the wanted levels."""
        levels = rule.levels
        outputs, side = self._outputs_for(levels), sides(levels)
        widths = None if rule.mixture is None else self._reference_widths(levels)
        distances = rule.distances(outputs, self.unit, widths)
        if torch.compiler.is_exporting() or not self.observed.all():
            ample = min(self.past.shape[-1], MOST_DAYS * self.day)
            if self.knows_distribution:
                # The calibration has seen only long histories, so it may not narrow a short one's interval.
                own = (outputs[..., 1:] - outputs[..., :1]) * side
                distances = torch.maximum(distances, shortness(self._days, ample) * own)
                ample = min(ample, DAYS_FOR_A_DISTRIBUTION * self.day)
            least = least_distances(self._days, ample, self.outputs[..., 0], levels)
            distances = torch.maximum(distances, least)
        quantiles = quantiles_around(self.values, distances, side, self.floor, rule.interpolation)
        return Intervals(quantiles, self.unit)

    def _outputs_for(self, levels: Sequence[float]) -> Tensor:
        """Return the horizon's outputs. Where a network has no such quantiles, they start at its forecast."""
        outputs, columns = self.trim(self.outputs), 1 + len(levels)
        return outputs if outputs.shape[-1] == columns else outputs[..., :1].expand(-1, -1, -1, columns)

    def _reference_widths(self, levels: Sequence[float]) -> Tensor:
        return self.trim(reference_widths(self._days, self.outputs[..., 0], levels))

    @cached_property
    def _days(self) -> RecentDays:
        load = torch.where(self.observed, self.past * self.scale + self.offset, torch.nan)
        return RecentDays.of(load, self.day)
