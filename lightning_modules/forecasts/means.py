"""From a forecast of the median to one of the mean, which adds up over meters.

A home's load is a low base with spikes, so its mean lies far above its median. The lookback shows by how
much. It shows the same for an office's weekends, which a model foresees, so only spiky load is corrected.
"""

import torch
from torch import Tensor

from metercast.lightning_modules.forecasts.days import Days, lesser, mean_of_known

SMOOTH, ROUGH = 0.7, 1.1
"""How much an hour's change differs from day to day, in units of the load's spread about its daily shape."""
SYMMETRIC, SPIKY = 0.12, 0.22
"""The mean of the readings' departures from the usual, over their mean size. Noise is rarely above 0.12."""
PULL = 0.7
"""How far a mean's level is drawn to that of the last days, whose spikes a median hardly follows."""
HALF_LIFE_DAYS = 2


def roughness(days: Days) -> Tensor:
    """Return [windows, channels] from 0, for load that follows its pattern or the weather, to 1."""
    hour = max(1, days.load.shape[-1] // 24)
    flat = days.load.flatten(2)
    hourly = Days.of(flat[..., hour:] - flat[..., :-hour], days.load.shape[-1])
    noise = lesser(*(mean_of_known(hourly.changes(lag), (2, 3)) for lag in (1, 7)))
    spread = mean_of_known((days.load - mean_of_known(days.load, 2)[:, :, None]).abs(), (2, 3))
    return _between(noise / spread, SMOOTH, ROUGH)


def spikiness(days: Days) -> Tensor:
    """Return [windows, channels] from 0, for load that departs from the usual alike both ways, to 1."""
    departures = days.load - _middle(days.load, 2)
    departures = departures - _middle(departures, 3)  # A weekend is no spike.
    lean = mean_of_known(departures, (2, 3)) / mean_of_known(departures.abs(), (2, 3))
    return _between(lean.abs(), SYMMETRIC, SPIKY)


def skew(days: Days, median: Tensor, knows_weather: bool) -> Tensor:
    """Return what rough load's mean has above its `median`, as [windows, channels, steps from the cutoff]."""
    steps, hour = median.shape[-1], days.load.shape[-1] // 24
    # With the hours on either side, as the median of a few spiky readings comes out too high.
    around = torch.cat([days.load.roll(shift, dims=-1) for shift in (-hour, 0, hour)], dim=2)
    usual = around.nanmedian(dim=2).values
    excess = days.ahead(mean_of_known(around, 2) - usual, steps)
    level = days.ahead(usual, steps).abs().nanmean(dim=-1, keepdim=True)
    excess = excess * (median.abs().mean(dim=-1, keepdim=True) / level).nan_to_num(1.0, 1.0).clamp(0.5, 2)
    if not knows_weather:
        weights = 0.5 ** (torch.arange(days.load.shape[2]).flip(0)[:, None] / HALF_LIFE_DAYS)
        recent = (days.load * weights).nansum(dim=2) / (~days.load.isnan() * weights).sum(dim=2)
        excess = excess + PULL * (days.ahead(recent, steps) - median - excess).nanmean(dim=-1, keepdim=True)
    return excess.nan_to_num(0.0)


def _middle(values: Tensor, dim: int) -> Tensor:
    """Return the median. Of an even number, torch alone gives the lower middle."""
    return (values.nanmedian(dim, keepdim=True).values - (-values).nanmedian(dim, keepdim=True).values) / 2


def _between(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
