"""Forecasts in real units, as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter

import torch
from torch import Tensor

from datamodules.preparation.schedule import Schedule
from datamodules.windows.gather import Gatherer


@dataclass
class Intervals:
    values: Tensor
    """[windows, channels, horizon, levels], rising along the levels."""
    unit: Tensor
    """[windows, channels, 1 or horizon]: what their calibration is measured in."""


@dataclass
class Forecast:
    """Not frozen, as Lightning rebuilds what a step returns."""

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
    def quantiles(self) -> Tensor:
        """[windows, channels, horizon, levels], with no levels where there are no intervals."""
        return self.intervals.values if self.intervals else self.values.new_empty(*self.values.shape, 0)

    @property
    def scored_values(self) -> Tensor:
        """A window without any history still counts, as a forecast of zero."""
        return self.values.nan_to_num(0.0)


def in_order(forecasts: Sequence[Forecast]) -> Forecast:
    """Join the forecasts of one origin, with a channel for forecast row of the Panel."""
    order = torch.cat([forecast.rows.flatten() for forecast in forecasts]).argsort()

    def joined(part: Callable[[Forecast], torch.Tensor]) -> torch.Tensor:
        return torch.cat([part(forecast).flatten(0, 1) for forecast in forecasts])[order][None]

    fields = {name: joined(attrgetter(name)) for name in ("rows", "values", "by_rule", "actual", "observed")}
    whole = Forecast(origins=forecasts[0].origins[:1], intervals=None, **fields)
    if forecasts[0].intervals:
        whole.intervals = Intervals(joined(attrgetter("quantiles")), joined(attrgetter("intervals.unit")))
    return whole
