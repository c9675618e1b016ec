"""Baselines that take no gradient steps: a weekly profile, linear regression, a random forest.

The regression follows Hertel et al., "Transformer Training Strategies". It reads
the lookback and the first forecast step's calendar; covariates and the multivariate form are our additions.
The weekly profile, a mean for each step of the week, is from their building-load paper.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import WEEKDAY_COSINE, WEEKDAY_SINE, Batch, Dimensions

# Features stay few however fine the steps or large the fleet, as the solver's cost is cubic in them.
COVARIATE_BINS_PER_DAY = 8
FLEET_BINS = (32, 4)


class WeeklyMeans(nn.Module):
    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__()
        self.day = dimensions.steps_per_day
        self.means = nn.Parameter(torch.zeros(dimensions.channels, 7 * self.day), requires_grad=False)

    def slots(self, calendar: Tensor, week_slot: Tensor) -> Tensor:
        """Return the steps of the week. A holiday counts as its weekday, which only the calendar tells."""
        angle = torch.atan2(calendar[..., WEEKDAY_SINE], calendar[..., WEEKDAY_COSINE])
        return (angle * 7 / (2 * math.pi)).round().long() % 7 * self.day + week_slot % self.day

    def forward(self, batch: Batch) -> Tensor:
        future = batch.future_covariates
        return self.means[:, self.slots(future, batch.week_slot[:, -future.shape[1] :])].transpose(0, 1)


class FlatInputs(nn.Module):
    """One vector per window and channel. Its last entry is the constant 1."""

    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__()
        self.calendar = dimensions.calendar_features
        self.day = min(dimensions.steps_per_day, dimensions.lookback)
        self.past_bins = min(self.day, COVARIATE_BINS_PER_DAY)
        self.future_bins = min(dimensions.horizon, 3 * COVARIATE_BINS_PER_DAY)
        self.fleet_bins = (min(dimensions.channels, FLEET_BINS[0]), min(self.day, FLEET_BINS[1]))
        self.width = dimensions.lookback + self.calendar + 1
        self.width += (dimensions.past_features - self.calendar) * self.past_bins
        self.width += (dimensions.future_features - self.calendar) * self.future_bins
        if dimensions.channels > 1:
            self.width += self.fleet_bins[0] * self.fleet_bins[1]

    def features(self, batch: Batch) -> Tensor:
        """Return the inputs as [windows, channels, features]."""
        load = batch.past_load
        shared = [batch.future_covariates[:, 0, : self.calendar]]
        for covariates, bins in (
            (batch.past_covariates[:, -self.day :, self.calendar :], self.past_bins),
            (batch.future_covariates[..., self.calendar :], self.future_bins),
        ):
            if covariates.shape[-1]:
                shared.append(_pooled(covariates.transpose(1, 2), (bins,)).flatten(1))
        if load.shape[1] > 1:
            shared.append(_pooled(load[..., -self.day :], self.fleet_bins).flatten(1))
        shared.append(torch.ones_like(load[:, 0, :1]))
        return torch.cat([load, torch.cat(shared, dim=1)[:, None].expand(-1, load.shape[1], -1)], dim=-1)


def _pooled(values: Tensor, bins: tuple[int, ...]) -> Tensor:
    """Average the last dimensions into bins. Apple's GPUs can do that only where the bins divide them."""
    pool: Any = functional.adaptive_avg_pool1d if len(bins) == 1 else functional.adaptive_avg_pool2d
    return pool(values.cpu() if values.is_mps else values, bins).to(values.device)


class Regression(FlatInputs):
    """A weight matrix per channel."""

    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__(dimensions)
        weights = torch.zeros(dimensions.channels, self.width, dimensions.horizon)
        self.weights = nn.Parameter(weights, requires_grad=False)

    def forward(self, batch: Batch) -> Tensor:
        return torch.einsum("wcf,cfh->wch", self.features(batch), self.weights)


class Forest(FlatInputs):
    """A fitted forest as tensors, so that nothing is pickled: one table of nodes, a leaf its own child."""

    roots: Tensor
    branches: Tensor
    """[nodes, 2]"""
    feature: Tensor
    threshold: Tensor
    leaf: Tensor
    """For each node, its row of `forecasts`."""

    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__(dimensions)
        self.seed = int(torch.randint(2**31, ()))
        for name in ("roots", "branches", "feature", "leaf"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int32))
        self.register_buffer("threshold", torch.zeros(0))
        self.forecasts = nn.Parameter(torch.zeros(0, dimensions.horizon), requires_grad=False)
        self.register_load_state_dict_pre_hook(_resize)

    def forward(self, batch: Batch) -> Tensor:
        features = self.features(batch)
        return self.mean_of_leaves(features.flatten(0, 1)).unflatten(0, features.shape[:2])

    def mean_of_leaves(self, rows: Tensor) -> Tensor:
        nodes = self.roots.expand(len(rows), -1)  # [rows, trees]
        while True:
            goes_right = rows.gather(1, self.feature[nodes].long()) > self.threshold[nodes]
            nodes, before = self.branches[nodes, goes_right.int()], nodes
            if torch.equal(nodes, before):
                break
        return functional.embedding_bag(self.leaf[nodes], self.forecasts)


def _resize(forest: nn.Module, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Resize the tensors to those being loaded, as the trees' size is known only once they are grown."""
    for name, tensor in forest.state_dict(keep_vars=True).items():
        if prefix + name in state:
            tensor.data = tensor.new_empty(state[prefix + name].shape)
