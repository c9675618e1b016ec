"""What the network reads and gives. A day is any 24 hours that end where a forecast is made."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

HOURS = 24
DAYS = 56
"""The days of history that the network reads."""
MOST_LEAD = 9
"""A week, and the days between the last reading and its start."""
LEVELS = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
MEDIAN = LEVELS.index(0.5)
IS_WORKDAY, IS_HOLIDAY, NEXT_IS_WORKDAY, IS_CHRISTMAS = range(2, 6)
"""Rows of a History's calendar, after the clock's two."""


@dataclass(frozen=True)
class History:
    """Each tensor has [days, windows, steps of a day]. The calendar and the weather go on over the leads."""

    load: Tensor
    """In any scale, and 0 in gaps."""
    observed: Tensor
    """1 or 0."""
    calendar: Tensor
    """Hourly, and stacked: the clock's sine and cosine, workday, holiday, next day a workday, Christmas."""
    celsius: Tensor | None = None
    """Hourly."""
    has_celsius: Tensor | None = None
    """1 or 0 for a whole day."""


@dataclass(frozen=True)
class Queries:
    """Forecasts to make of every window. None reads the load after its own last day."""

    last_days: Tensor
    leads: Tensor
    """1 for the day after the last."""

    @property
    def targets(self) -> Tensor:
        return self.last_days + self.leads

    def weekly(self, days: int, keep: float) -> Tensor:
        """Return [queries, days]: the weights of the known days that lie whole weeks before each target."""
        apart = self.targets[:, None] - torch.arange(days, device=self.leads.device)
        return fading(self.last_days, days, keep ** (1 / 7)) * (apart % 7 == 0)


@dataclass(frozen=True)
class QuantileForecast:
    """A forecast of each query. Each tensor ends with [queries, windows, steps of a day]."""

    median: Tensor
    gaps: Tensor
    """From each other level to its neighbour on the median's side."""
    mean: Tensor

    @property
    def quantiles(self) -> Tensor:
        """[LEVELS, queries, windows, steps]"""
        below, above = self.gaps[:MEDIAN].cumsum(0).flip(0), self.gaps[MEDIAN:].cumsum(0)
        return self.median + torch.cat([-below, torch.zeros_like(below[:1]), above])


def in_float32(values: Tensor) -> AbstractContextManager[object]:
    """Turn mixed precision off. The simple forecasts are small differences of large sums."""
    device = values.device.type
    is_mixed = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_mixed else nullcontext()


def fading(last_days: Tensor, days: int, keep: float) -> Tensor:
    """Return [last days, days]: 1 for the last day, `keep` times as much for each before, and 0 after."""
    age = last_days[:, None] - torch.arange(days, device=last_days.device)
    return torch.where(age >= 0, keep ** age.clamp(min=0).float(), 0.0)


def weigh(weights: Tensor, values: Tensor) -> Tensor:
    """Add [days, ...] up by [sums, days] of weights."""
    return (weights @ values.flatten(1)).unflatten(1, values.shape[1:])


def mean_by(weights: Tensor, values: Tensor, counts: Tensor, prior: Tensor | float = 0.0) -> Tensor:
    """Return the weighted mean of the values that count, or the `prior` where none does."""
    return (weigh(weights, values * counts) + 1e-6 * prior) / (weigh(weights, counts) + 1e-6)


def days_before(values: Tensor, days: int) -> Tensor:
    """Return for each day of [days, windows, steps] the values of so many days earlier, or 0."""
    return functional.pad(values, (0, 0, 0, 0, days, 0))[:-days]


def squash(values: Tensor) -> Tensor:
    """Leave small values as they are, and shrink large ones to their logarithm."""
    return values.abs().log1p() * values.sign()


def nonzero(divisor: Tensor) -> Tensor:
    """Keep a sum of weights above 0. The ONNX exporter would drop so small an addition."""
    return divisor.clamp(min=1e-30)
