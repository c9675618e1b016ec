"""A history starts on a Monday, so up to seven windows that are whole days apart can share one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from metercast.datamodules.batch import WEEKDAY_COSINE, WEEKDAY_SINE, Batch

WEEK = 7
FEWEST_SHARING = 2
"""Seven forecasts from one history cost about as much as two from one each."""


def weekdays(batch: Batch) -> Tensor:
    """Return the weekday of each window's last known step, with 0 for Monday."""
    waves = batch.past_covariates[:, -1, [WEEKDAY_SINE, WEEKDAY_COSINE]].float()
    turns = torch.arange(WEEK, device=waves.device) * (2 * math.pi / WEEK)
    return (waves @ torch.stack([turns.sin(), turns.cos()])).argmax(dim=-1)


@dataclass(frozen=True)
class Weeks:
    latest: Tensor
    """[histories]: the window that holds each."""
    of_window: Tensor
    """[windows]: the history of each."""
    days_earlier: Tensor
    """[windows]: how much earlier than its history each ends."""

    @classmethod
    def of(cls, batch: Batch, day: int) -> "Weeks | None":
        """Return None if too few windows share a history for that to be faster."""
        if batch.positions is None:
            return None
        days = weekdays(batch)
        starts, of_window = (batch.positions - days * day).unique(return_inverse=True)
        if FEWEST_SHARING * len(starts) >= len(days):
            return None
        latest = (of_window * WEEK + days).argsort()[of_window.bincount().cumsum(0) - 1]
        return cls(latest, of_window, days[latest][of_window] - days)
