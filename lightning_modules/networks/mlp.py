"""The multi-layer perceptron of Hertel et al.: the lookback and the first forecast step's calendar."""

import torch
from torch import Tensor, nn

from datamodules.batch import Batch, Dimensions


class Perceptron(nn.Module):
    def __init__(self, dimensions: Dimensions, width: int, layers: int, dropout: float) -> None:
        super().__init__()
        self.channels, self.calendar = dimensions.channels, dimensions.calendar_features
        inputs = self.channels * dimensions.lookback + self.calendar
        self.layers = nn.Sequential()
        for size in [inputs] + [width] * (layers - 1):
            self.layers.extend([nn.Linear(size, width), nn.ReLU(), nn.Dropout(dropout)])
        self.layers.append(nn.Linear(width, self.channels * dimensions.horizon))

    def forward(self, batch: Batch) -> Tensor:
        inputs = torch.cat(
            [batch.past_load.flatten(1), batch.future_covariates[:, 0, : self.calendar]], dim=-1
        )
        return self.layers(inputs).unflatten(-1, (self.channels, -1))
