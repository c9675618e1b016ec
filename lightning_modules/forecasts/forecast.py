"""Forecasts in real units, as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.windows.gather import Gatherer


@dataclass
class Intervals:
    values: Tensor
    """[windows, channels, horizon, levels], rising along the levels."""
    unit: Tensor
    """[windows, channels, 1 or horizon]: what their calibration is measured in. 0 for a constant load."""
    reference_widths: Tensor | None = None
    """Only where the values are uncalibrated. See `intervals.reference_widths`."""


@dataclass
class Means:
    """What a total needs of its meters. All but the values are [windows, channels]."""

    values: Tensor
    noisiness: Tensor
    """From 0 to 1: how much of its error is the meter's own noise, which cancels in a total."""
    volatility: Tensor
    floor: Tensor


@dataclass
class Forecast:
    """The forecasts of some windows. The class is not frozen, as Lightning rebuilds what a step returns."""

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
    means: Means | None = None

    @classmethod
    def of(
        cls, gatherer: Gatherer, rows: Tensor, timed: Schedule, values: Tensor, by_rule: Tensor
    ) -> "Forecast":
        """Add the actuals to `values`, which start at the origins of `timed`. It has an entry per window."""
        origins = torch.from_numpy(timed.origins).contiguous()
        actual, observed = map(Tensor.cpu, gatherer.actuals(rows, origins, timed.horizon))
        return cls(rows, origins, values, by_rule, actual, observed & timed.wanted)

    @property
    def quantiles(self) -> Tensor:
        """[windows, channels, horizon, levels], with no levels where there are no intervals."""
        return self.intervals.values if self.intervals else self.values.new_empty(*self.values.shape, 0)

    @property
    def scored_values(self) -> Tensor:
        """The values to score: a window without any history still counts, as a forecast of zero."""
        return self.values.nan_to_num(0.0)

    def as_means(self) -> "Forecast":
        assert self.means
        return replace(self, values=self.means.values)

    def of_channels(self, chosen: Tensor) -> "Forecast":
        return _combined([self], lambda tensors: tensors[0][:, chosen], self.origins)

    def largest(self, most: int) -> list[int]:
        """Return the channels with the largest load at the first origin, in their order."""
        sizes = self.values[0].abs().mean(dim=1).nan_to_num(-1)
        return sorted(sizes.argsort(descending=True, stable=True)[:most].tolist())


def side_by_side(forecasts: Sequence[Forecast]) -> Forecast:
    """Join the channels of forecasts that have the same origins."""
    return _combined(forecasts, lambda tensors: torch.cat(tensors, dim=1), forecasts[0].origins)


def in_order(forecasts: Sequence[Forecast]) -> Forecast:
    """Join forecasts into one with a window per origin and a channel per row. None may be missing."""
    rows = torch.cat([forecast.rows.flatten() for forecast in forecasts])
    origins = torch.cat([part.origins.repeat_interleave(part.rows.shape[1]) for part in forecasts])
    distinct, order = origins.unique(), (origins * (rows.max() + 1) + rows).argsort()

    def join(tensors: list[Tensor]) -> Tensor:
        return torch.cat([tensor.flatten(0, 1) for tensor in tensors])[order].unflatten(
            0, (len(distinct), -1)
        )

    return _combined(forecasts, join, distinct)


def _combined(
    forecasts: Sequence[Forecast], combine: Callable[[list[Tensor]], Tensor], origins: Tensor
) -> Forecast:
    """Apply a function to each tensor that starts with [windows, channels], of all the forecasts at once."""

    def visit(parts: list[Any]) -> Any:
        if is_dataclass(first := parts[0]) and not isinstance(first, type):
            names = vars(first).keys() - {"origins"}
            return replace(first, **{name: visit([getattr(part, name) for part in parts]) for name in names})
        return None if first is None else combine(parts)

    return replace(visit(list(forecasts)), origins=origins)
