"""Zeng et al., "Are Transformers Effective for Time Series Forecasting?". Channels share the weights."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.decomposition import moving_average

Form = Literal["plain", "dlinear", "nlinear"]


class LinearMap(nn.Module):
    def __init__(self, dimensions: Dimensions, form: Form, kernel: int) -> None:
        super().__init__()
        self.form, self.kernel = form, kernel
        self.linear = nn.Linear(dimensions.lookback, dimensions.horizon)
        self.trend = nn.Linear(dimensions.lookback, dimensions.horizon) if form == "dlinear" else None
        if self.trend is not None:
            averaging = moving_average(torch.eye(dimensions.lookback)[None], kernel)[0]
            self.register_buffer("averaging", averaging, persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        load = batch.past_load
        if self.trend is not None:
            # The decomposition is linear too, so it is applied to the weights, not to every window.
            weight = self.linear.weight + (self.trend.weight - self.linear.weight) @ self.get_buffer(
                "averaging"
            )
            return functional.linear(load, weight, self.linear.bias + self.trend.bias)
        if self.form == "nlinear":
            return self.linear(load - load[..., -1:]) + load[..., -1:]
        return self.linear(load)
