"""From a network's outputs in real units to what users get: no negative load, and intervals that hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from metercast.lightning_modules.forecasts.days import MOST_DAYS, Days
from metercast.lightning_modules.forecasts.forecast import Intervals
from metercast.lightning_modules.forecasts.intervals import (
    Calibration,
    guides_from,
    least_distances,
    quantiles_around,
    shortness,
    sides,
)
from metercast.lightning_modules.networks.wrappers import restlessness

DAYS_FOR_A_DISTRIBUTION = 2
"""A model that knows its distribution has learned from short histories, but from none under a day."""


@dataclass(frozen=True)
class RawForecast:
    """Some windows' outputs and lookbacks. `predict` and an exported model finish them alike."""

    outputs: Tensor
    """[windows, channels, steps from the cutoff, forecast + levels]"""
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
        varies = self.past.amax(dim=-1, keepdim=True) > self.past.amin(dim=-1, keepdim=True)
        return torch.where(varies, restlessness(self.past, self.day) * self.scale, 0)

    def uncalibrated(self, levels: Sequence[float]) -> Intervals:
        return Intervals(self.trim(self.outputs)[..., 1:], self.unit, self._guides(levels))

    def intervals(self, levels: Sequence[float], calibration: Calibration, is_guided: bool) -> Intervals:
        outputs, side, unit = self.trim(self.outputs), sides(levels), self.unit
        distances = calibration.distances(outputs, unit, self._guides(levels) if is_guided else None, side)
        if torch.compiler.is_exporting() or not self.observed.all():
            ample = min(self.past.shape[-1], MOST_DAYS * self.day)
            if self.knows_distribution:
                # The calibration has seen only long histories, so it may not narrow a short one's interval.
                own = (outputs[..., 1:] - outputs[..., :1]) * side
                distances = torch.maximum(distances, shortness(self._days, ample) * own)
                ample = min(ample, DAYS_FOR_A_DISTRIBUTION * self.day)
            least = least_distances(self._days, ample, self.outputs[..., 0], levels)
            distances = torch.maximum(distances, least)
        return Intervals(quantiles_around(self.values, distances, side, self.floor), unit)

    def _guides(self, levels: Sequence[float]) -> Tensor:
        return self.trim(guides_from(self._days, self.outputs[..., 0], levels))

    @cached_property
    def _days(self) -> Days:
        return Days.of(torch.where(self.observed, self.past * self.scale + self.offset, torch.nan), self.day)
