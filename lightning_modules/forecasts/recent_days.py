"""A window's last two weeks, folded into days. ONNX can express all of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

MOST_DAYS = 14


@dataclass(frozen=True)
class RecentDays:
    load: Tensor
    """[windows, channels, days, steps of a day], NaN in gaps. The last day ends at the cutoff."""

    @classmethod
    def of(cls, past: Tensor, day: int) -> "RecentDays":
        days = min(max(-(-past.shape[-1] // day), 2), MOST_DAYS)
        padded = functional.pad(past, (max(0, days * day - past.shape[-1]), 0), value=torch.nan)
        return cls(padded[..., -days * day :].unflatten(-1, (days, day)))

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """Return [windows, channels, levels, steps of a day] over the days."""
        known = ~self.load.isnan()
        ordered = torch.where(known, self.load, torch.inf).sort(dim=2).values
        last = (known.sum(dim=2, keepdim=True) - 1).clamp(min=0)
        ranks = last * self.load.new_tensor(levels)[:, None]
        below = ranks.floor().long()
        low, high = ordered.gather(2, below), ordered.gather(2, torch.minimum(below + 1, last))
        return low + (ranks - below) * (high - low)  # Infinity less infinity is the NaN of an empty step.

    def changes(self, days: int) -> Tensor:
        """Return how far each reading is from that of so many days before."""
        earlier = functional.pad(self.load, (0, 0, days, 0), value=torch.nan)[:, :, :-days]
        return (self.load - earlier).abs()

    def smoothed(self, values: Tensor) -> Tensor:
        """Average [..., steps of a day] over an hour either way, around the clock."""
        day = self.load.shape[-1]
        apart = (torch.arange(day)[:, None] - torch.arange(day)).abs()
        weights = (1 - torch.minimum(apart, day - apart) * 12 / day).clamp(min=0).to(values)
        known = ~values.isnan()
        return torch.where(known, values, 0) @ weights / (known.to(values) @ weights)

    def ahead(self, values: Tensor, steps: int) -> Tensor:
        """Repeat [..., steps of a day] over the steps from the cutoff."""
        return values[..., torch.arange(steps) % self.load.shape[-1]]


def mean_of_known(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    known = ~values.isnan()
    return torch.where(known, values, 0).sum(dim=dim) / known.sum(dim=dim)


def lesser(first: Tensor, second: Tensor) -> Tensor:
    """Return the smaller, or the one that is known."""
    return torch.where(first.isnan() | (second < first), second, first)
