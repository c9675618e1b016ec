"""Networks without recurrence or attention: a perceptron, linear maps and temporal convolutions.

The perceptron is Hertel et al.'s, and reads the lookback and the first forecast step's calendar. The linear
maps are from Zeng et al., "Are Transformers Effective for Time Series Forecasting?", with weights that the
channels share. The convolutional network is Bai et al.'s, with a linear head on its last step.
"""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import moving_average, past_steps

Form = Literal["plain", "dlinear", "nlinear"]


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
        calendar = batch.future_covariates[:, 0, : self.calendar]
        inputs = torch.cat([batch.past_load.flatten(1), calendar], dim=-1)
        return self.layers(inputs).unflatten(-1, (self.channels, -1))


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
            averaging = self.get_buffer("averaging")
            weight = self.linear.weight + (self.trend.weight - self.linear.weight) @ averaging
            return functional.linear(load, weight, self.linear.bias + self.trend.bias)
        if self.form == "nlinear":
            return self.linear(load - load[..., -1:]) + load[..., -1:]
        return self.linear(load)


class ResidualBlock(nn.Module):
    """Two causal convolutions over [windows, width, steps]."""

    def __init__(self, inputs: int, width: int, kernel: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for size in (inputs, width):
            convolution = weight_norm(nn.Conv1d(size, width, kernel, dilation=dilation))
            padding = nn.ZeroPad1d(((kernel - 1) * dilation, 0))
            self.layers.extend([padding, convolution, nn.ReLU(), nn.Dropout1d(dropout)])
        self.skip = nn.Identity() if inputs == width else nn.Conv1d(inputs, width, 1)

    def forward(self, values: Tensor) -> Tensor:
        return (self.layers(values) + self.skip(values)).relu()


class TemporalConvolutions(nn.Module):
    """Each block doubles the dilation, and there are as many as it takes to see the whole lookback."""

    def __init__(
        self, dimensions: Dimensions, width: int, kernel: int, dropout: float, calendar: bool
    ) -> None:
        super().__init__()
        self.channels = dimensions.channels
        self.columns = slice(0 if calendar else dimensions.calendar_features, None)
        inputs, seen = self.channels + dimensions.past_features - self.columns.start, 1
        self.blocks = nn.Sequential()
        while seen < max(2, dimensions.lookback):
            dilation = 2 ** len(self.blocks)
            self.blocks.append(ResidualBlock(inputs, width, kernel, dilation, dropout))
            inputs, seen = width, seen + 2 * (kernel - 1) * dilation
        self.head = nn.Linear(width, self.channels * dimensions.horizon)

    def forward(self, batch: Batch) -> Tensor:
        outputs = self.blocks(past_steps(batch, self.columns).transpose(1, 2))
        return self.head(outputs[..., -1]).unflatten(-1, (self.channels, -1))
