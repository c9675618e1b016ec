"""Simple forecasts of a day's shape from the days before it."""

import torch
from torch import Tensor

SATURDAY = 5
KEPT_PER_DAY = 0.9
UNLIKE_SHARE = 0.1
"""The weight of a day of the other kind, so that a lookback without a like one still gives a forecast."""


def median_of_seven(values: Tensor) -> Tensor:
    """Over the last dimension but one, by a selection network, as `torch.median` is slow on a CPU."""
    a, b, c, d, e, f, g = values.movedim(-2, 0).contiguous()
    (a, f), (b, g), (c, e) = _ordered(a, f), _ordered(b, g), _ordered(c, e)
    a, d = _ordered(a, d)
    b, (d, f), (c, g) = a.maximum(b), _ordered(d, f), _ordered(c, g)
    d, (b, e) = c.maximum(d).minimum(g), _ordered(b, e.minimum(f))
    return b.maximum(d).minimum(e)


def _ordered(one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    return one.minimum(other), one.maximum(other)


def like_days(load: Tensor, week_slot: Tensor, day: int) -> Tensor:
    """For each step of the horizon, the mean of its time of day over the days of its kind, later ones more.

    Monday to Friday are one kind. Saturdays, Sundays and holidays are the other.
    """
    lookback = load.shape[-1]
    if not (count := lookback // day):
        return load.new_zeros(*load.shape[:-1], week_slot.shape[-1] - lookback)
    first = lookback - count * day
    ages = torch.arange(count - 1, -1, -1, device=load.device, dtype=load.dtype)
    # Each of the lookback's days has a part before midnight and one after it, with a kind each.
    edges = [week_slot[:, start:lookback:day] for start in (first, first + day - 1)]
    is_off = (torch.stack(edges, dim=1) >= SATURDAY * day).to(load.dtype)
    weights = (torch.cat([1 - is_off, is_off], dim=1) + UNLIKE_SHARE) * KEPT_PER_DAY**ages
    days = load[..., first:].unflatten(-1, (count, day))
    means = (weights / weights.sum(dim=-1, keepdim=True))[:, None] @ days  # [windows, channels, 4, day]

    future = week_slot[:, None, lookback:]
    step = torch.arange(future.shape[-1], device=load.device, dtype=future.dtype) % day
    chosen = 2 * (future >= SATURDAY * day) + (step >= day - future[..., :1] % day)
    return means.flatten(2).gather(-1, (chosen * day + step).expand(-1, load.shape[1], -1))


def repeated(values: Tensor, steps: int) -> Tensor:
    if values.shape[-1] < steps:
        values = values.repeat(1, 1, -(-steps // values.shape[-1]))
    return values[..., :steps]
