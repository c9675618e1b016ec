"""The linear regression of Hertel et al., "Transformer Training Strategies".

It reads the lookback and the calendar of the first forecast step. The covariates and the multivariate
form are our additions.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch, Dimensions

# Features stay few however fine the steps or large the fleet, as the solver's cost is cubic in them.
COVARIATE_BINS_PER_DAY = 8
FLEET_BINS = (32, 4)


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
        """[windows, channels, features]"""
        load = batch.past_load
        shared = [batch.future_covariates[:, 0, : self.calendar]]
        for covariates, bins in (
            (batch.past_covariates[:, -self.day :, self.calendar :], self.past_bins),
            (batch.future_covariates[..., self.calendar :], self.future_bins),
        ):
            if covariates.shape[-1]:
                shared.append(functional.adaptive_avg_pool1d(covariates.transpose(1, 2), bins).flatten(1))
        if load.shape[1] > 1:
            shared.append(functional.adaptive_avg_pool2d(load[..., -self.day :], self.fleet_bins).flatten(1))
        shared.append(torch.ones_like(load[:, 0, :1]))
        return torch.cat([load, torch.cat(shared, dim=1)[:, None].expand(-1, load.shape[1], -1)], dim=-1)


class Regression(FlatInputs):
    """A weight matrix per channel."""

    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__(dimensions)
        weights = torch.zeros(dimensions.channels, self.width, dimensions.horizon)
        self.weights = nn.Parameter(weights, requires_grad=False)

    def forward(self, batch: Batch) -> Tensor:
        return torch.einsum("wcf,cfh->wch", self.features(batch), self.weights)
