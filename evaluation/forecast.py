"""Forecasts in real units, as arrays."""

from dataclasses import dataclass

import torch
from torch import Tensor

from datamodules.gather import Gatherer
from datamodules.schedule import Schedule


@dataclass
class Intervals:
    values: Tensor
    """[windows, channels, horizon, levels], rising along the levels."""
    unit: Tensor
    """[windows, channels, 1 or horizon]: what their calibration is measured in."""


@dataclass
class Forecast:
    """Not frozen, as Lightning rebuilds what `predict_step` returns."""

    rows: Tensor
    """[windows, channels]: the rows of the Panel."""
    origins: Tensor
    """[windows]"""
    values: Tensor
    """[windows, channels, horizon]. NaN for a series without any reading before the origin."""
    by_rule: Tensor
    """bool [windows, channels]: where a simple rule stood in for the model."""
    actual: Tensor
    """Like `values`, and meaningful only where observed."""
    observed: Tensor
    intervals: Intervals | None = None

    @classmethod
    def of(
        cls, gatherer: Gatherer, rows: Tensor, timed: Schedule, values: Tensor, by_rule: Tensor
    ) -> "Forecast":
        """`timed` has an entry per window, and `values` start at its origins."""
        origins = torch.from_numpy(timed.origins)
        actual, observed = (each.cpu() for each in gatherer.actuals(rows, origins, timed.horizon))
        return cls(rows, origins, values, by_rule, actual, observed & timed.wanted)

    @property
    def scored_values(self) -> Tensor:
        """A window without any history still counts, as a forecast of zero."""
        return self.values.nan_to_num(0.0)
