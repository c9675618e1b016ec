"""From a forecast of the median to one of the mean, which adds up over meters.

A home's load is a low base with spikes, so its mean lies far above its median. The lookback shows by how
much. It shows the same for an office's weekends, which a model foresees, so only spiky load is corrected.
"""

import torch
from torch import Tensor

from metercast.lightning_modules.forecasts.recent_days import RecentDays, lesser, mean_of_known

SMOOTH, ROUGH = 0.7, 1.1
"""How much an hour's change differs from day to day, in units of the load's spread about its daily shape."""
SYMMETRIC, SPIKY = 0.12, 0.22
"""The mean of the readings' departures from the usual, over their mean size. Noise is rarely above 0.12."""
PULL, HALF_LIFE_DAYS = 0.9, 1
"""How far a home's mean is drawn to the level of its last days, and how fast those days lose their weight."""
MOST_GAP = 0.25
"""As a share of the usual load. A larger gap comes from one odd day, or from a day of another kind."""
PULL_OF_TOTALS, HALF_LIFE_DAYS_OF_TOTALS = 0.7, 2


def estimate_means(
    days: RecentDays,
    forecast: Tensor,
    by_rule: Tensor,
    share_of_median: float,
    knows_weather: bool,
    of_totals: bool,
) -> tuple[Tensor, Tensor]:
    """Return the means [windows, channels, steps from the cutoff], and each load's noisiness from 0 to 1.

    Args:
        forecast: The network's means, or its medians as far as `share_of_median` says so.
        by_rule: Where the forecast repeats readings, which need no correction.
        knows_weather: Whether the network knows the weather, and so the level better than the last days do.
        of_totals: A total has no spikes, but a network that has learned them forecasts it too low.
    """
    noisiness = roughness(days) if of_totals else roughness(days) * spikiness(days)
    weight, means = (noisiness * ~by_rule)[..., None], forecast
    if share_of_median:
        means = means + share_of_median * weight * skew(days, forecast)
    if not knows_weather and of_totals:
        gap = gap_to_recent_level(days, means, HALF_LIFE_DAYS_OF_TOTALS)
        means = means + PULL_OF_TOTALS * share_of_median * weight * gap
    elif not knows_weather:
        most = MOST_GAP * mean_of_known(days.load.abs(), (2, 3))[..., None].nan_to_num(0.0)
        means = means + PULL * weight * gap_to_recent_level(days, means, HALF_LIFE_DAYS).clamp(-most, most)
    return means, noisiness


def roughness(days: RecentDays) -> Tensor:
    """Return [windows, channels] from 0, for load that follows its pattern or the weather, to 1."""
    hour = max(1, days.load.shape[-1] // 24)
    flat = days.load.flatten(2)
    hourly = RecentDays.of(flat[..., hour:] - flat[..., :-hour], days.load.shape[-1])
    noise = lesser(*(mean_of_known(hourly.changes(lag), (2, 3)) for lag in (1, 7)))
    spread = mean_of_known((days.load - mean_of_known(days.load, 2)[:, :, None]).abs(), (2, 3))
    return _between(noise / spread, SMOOTH, ROUGH)


def spikiness(days: RecentDays) -> Tensor:
    """Return [windows, channels] from 0, for load that departs from the usual alike both ways, to 1."""
    departures = days.load - _middle(days.load, 2)
    departures = departures - _middle(departures, 3)  # A weekend is no spike.
    lean = mean_of_known(departures, (2, 3)) / mean_of_known(departures.abs(), (2, 3))
    return _between(lean.abs(), SYMMETRIC, SPIKY)


def skew(days: RecentDays, median: Tensor) -> Tensor:
    """Return what rough load's mean has above its `median`, as [windows, channels, steps from the cutoff]."""
    steps, hour = median.shape[-1], days.load.shape[-1] // 24
    # With the hours on either side, as the median of a few spiky readings comes out too high.
    around = torch.cat([days.load.roll(shift, dims=-1) for shift in (-hour, 0, hour)], dim=2)
    usual = around.nanmedian(dim=2).values
    excess = days.ahead(mean_of_known(around, 2) - usual, steps)
    level = days.ahead(usual, steps).abs().nanmean(dim=-1, keepdim=True)
    excess = excess * (median.abs().mean(dim=-1, keepdim=True) / level).nan_to_num(1.0, 1.0).clamp(0.5, 2)
    return excess.nan_to_num(0.0)


def gap_to_recent_level(days: RecentDays, means: Tensor, half_life_days: float) -> Tensor:
    """Return [windows, channels, 1]: by how much the last days' readings lay above these means.

    An average of readings is noisy, but it cannot stay too low for weeks, as a network's mean can.
    """
    weights = 0.5 ** (torch.arange(days.load.shape[2]).flip(0)[:, None] / half_life_days)
    recent = (days.load * weights).nansum(dim=2) / (~days.load.isnan() * weights).sum(dim=2)
    return (days.ahead(recent, means.shape[-1]) - means).nanmean(dim=-1, keepdim=True).nan_to_num(0.0)


def _middle(values: Tensor, dim: int) -> Tensor:
    """Return the median. Of an even number, torch alone gives the lower middle."""
    return (values.nanmedian(dim, keepdim=True).values - (-values).nanmedian(dim, keepdim=True).values) / 2


def _between(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
