"""The weekly profile of Hertel et al.'s building-load paper: a mean for each step of the week."""

import math

import torch
from torch import Tensor, nn

from datamodules.batch import WEEKDAY_COSINE, WEEKDAY_SINE, Batch, Dimensions


class WeeklyMeans(nn.Module):
    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__()
        self.day = dimensions.steps_per_day
        self.means = nn.Parameter(torch.zeros(dimensions.channels, 7 * self.day), requires_grad=False)

    def slots(self, calendar: Tensor, week_slot: Tensor) -> Tensor:
        """A holiday counts as its weekday, which only the calendar's features still tell."""
        angle = torch.atan2(calendar[..., WEEKDAY_SINE], calendar[..., WEEKDAY_COSINE])
        return (angle * 7 / (2 * math.pi)).round().long() % 7 * self.day + week_slot % self.day

    def forward(self, batch: Batch) -> Tensor:
        future = batch.future_covariates
        return self.means[:, self.slots(future, batch.week_slot[:, -future.shape[1] :])].transpose(0, 1)
