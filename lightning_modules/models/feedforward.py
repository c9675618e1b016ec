"""Linear maps, perceptrons and convolutions."""

from dataclasses import replace
from typing import Any

from torch import nn

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.lightning_modules.arguments import require, require_rates, require_sizes
from metercast.lightning_modules.models.published import RLIDT, TRAINING_STRATEGIES, PublishedForecaster
from metercast.lightning_modules.networks.feedforward import Form, LinearMap, Perceptron, TemporalConvolutions


class MLP(PublishedForecaster):
    """Hidden layers with ReLU on the lookback and the calendar of the first forecast step.

    Args:
        width: The width of the hidden layers. The paper's is 1024.
        layers: The number of hidden layers.
        dropout: The rate of dropout.
    """

    source = TRAINING_STRATEGIES
    stackable = True

    def __init__(self, width: int = 256, layers: int = 2, dropout: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_sizes(width=width, layers=layers)
        require_rates(dropout=dropout)
        self.width, self.layers, self.dropout = width, layers, dropout

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), calendar=1, scoring_batches=32)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return Perceptron(dimensions, self.width, self.layers, self.dropout)


class LTSFLinear(PublishedForecaster):
    """One linear map from the lookback to the horizon.

    Args:
        form: plain; dlinear, with a map each for the trend and the rest; or nlinear, relative to the
            last value.
        kernel: The steps of dlinear's moving average.
        learning_rate: AdamW's rate after the warm-up.
    """

    source = "Zeng et al."
    mixes_channels = False
    stackable = True

    def __init__(
        self, form: Form = "dlinear", kernel: int = 25, learning_rate: float = 5e-3, **kwargs: Any
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_sizes(kernel=kernel)
        self.form, self.kernel = form, kernel

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), calendar=1, scoring_batches=32)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return LinearMap(dimensions, self.form, self.kernel)


class TCN(PublishedForecaster):
    """Residual blocks of dilated causal convolutions, as many as cover the lookback.

    Args:
        width: The width of the hidden layers.
        kernel: The steps that a convolution reads.
        dropout: The rate of dropout.
        calendar: Also read the calendar at each step of the lookback.
    """

    source = RLIDT
    reads_covariates = "past"

    def __init__(
        self, width: int = 32, kernel: int = 3, dropout: float = 0.0, calendar: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(width=width)
        require(kernel >= 2, "kernel", "2 or more")
        require_rates(dropout=dropout)
        self.width, self.kernel, self.dropout, self.calendar = width, kernel, dropout, calendar

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return TemporalConvolutions(dimensions, self.width, self.kernel, self.dropout, self.calendar)
