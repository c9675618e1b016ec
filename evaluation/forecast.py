"""Forecasts in real units, as arrays."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class Intervals:
    levels: tuple[float, ...]
    values: Tensor
    """[windows, channels, horizon, levels], rising along the levels."""
    unit: Tensor
    """[windows, channels, 1]: what their calibration is measured in."""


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

    @property
    def scored_values(self) -> Tensor:
        """A window without any history still counts, as a forecast of zero."""
        return self.values.nan_to_num(0.0)
