"""Small parts that several networks share."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import PROFILE_DAYS

SMALLEST_DEVIATION = 0.1
"""Of a window, in deviations of its series: a flat lookback must not blow its noise up."""
PROFILE_GAIN = 1.5
"""Each entry of the profile is rarely seen, so it gets larger steps than the other weights."""
MOST_TABLES_AT_ONCE = 2048
"""About a scoring batch. Beyond it, a table per window is less work than one per series."""
UNSEEN_SHARE = 0.05
"""Training windows that are shown as an unseen series, which teaches the fallback for those."""


class ProfileTable(nn.Module):
    """A shared table over the local week plus one per series. A holiday is a Sunday plus a correction."""

    def __init__(self, series: int, steps_per_day: int) -> None:
        super().__init__()
        self.day = steps_per_day
        self.shared = nn.Parameter(torch.zeros(PROFILE_DAYS * steps_per_day))
        self.own = nn.Parameter(torch.zeros(series + 1, PROFILE_DAYS * steps_per_day))

    def forward(self, series: Tensor, week_slot: Tensor) -> Tensor:
        if len(self.own) <= MOST_TABLES_AT_ONCE:
            table = functional.embedding(series, self._completed(self.own))  # [windows, channels, slots]
        else:
            table = self._completed(functional.embedding(series, self.own))
        return table.gather(-1, week_slot.long()[:, None].expand(-1, series.shape[1], -1))

    def _completed(self, own: Tensor) -> Tensor:
        week, holiday = (PROFILE_GAIN * (own + self.shared)).split([7 * self.day, self.day], dim=-1)
        return torch.cat([week, holiday + week[..., -self.day :]], dim=-1)


class BatchNorm(nn.BatchNorm1d):
    """Over [..., width]. A batch of one value has no deviation, so it goes by the running one."""

    def forward(self, values: Tensor) -> Tensor:
        rows = values.flatten(0, -2)
        training = self.training and len(rows) > 1
        normed = functional.batch_norm(
            rows, self.running_mean, self.running_var, self.weight, self.bias, training
        )
        return normed.view_as(values)


def recur(layers: nn.Module, steps: Tensor, state: tuple[Tensor, Tensor] | None = None) -> Any:
    """Run recurrent layers in float32, as not every CPU has a kernel for an LSTM in bfloat16."""
    with torch.autocast("cpu", enabled=False):
        return layers(steps.float(), state and tuple(each.float() for each in state))


def window_level(past: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each window."""
    level = past.mean(dim=-1, keepdim=True)
    variance = torch.linalg.vector_norm(past - level, dim=-1, keepdim=True).square() / past.shape[-1]
    return level, (variance + SMALLEST_DEVIATION**2).sqrt()


def with_some_unseen(series: Tensor, count: int) -> Tensor:
    return series.masked_fill(torch.rand(series.shape, device=series.device) < UNSEEN_SHARE, count)


def starting_at_zero(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
