"""Forecasts in real units, as arrays."""

from collections.abc import Sequence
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

    @classmethod
    def of(
        cls, gatherer: Gatherer, rows: Tensor, timed: Schedule, values: Tensor, by_rule: Tensor
    ) -> "Forecast":
        """Add the actuals to `values`, which start at the origins of `timed`. It has an entry per window."""
        origins = torch.from_numpy(timed.origins)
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


def in_order(forecasts: Sequence[Forecast]) -> Forecast:
    """Join the forecasts of one origin into one window, with a channel for each row of the Panel."""
    order = torch.cat([forecast.rows.flatten() for forecast in forecasts]).argsort()

    def joined(name: str) -> Tensor:
        return torch.cat([attrgetter(name)(forecast).flatten(0, 1) for forecast in forecasts])[order][None]

    fields = {name: joined(name) for name in ("rows", "values", "by_rule", "actual", "observed")}
    intervals = Intervals(joined("quantiles"), joined("intervals.unit")) if forecasts[0].intervals else None
    return Forecast(origins=forecasts[0].origins[:1], intervals=intervals, **fields)
