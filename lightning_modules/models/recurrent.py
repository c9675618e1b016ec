"""Recurrent networks."""

from dataclasses import replace
from typing import Any

from torch import nn

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.lightning_modules.arguments import require_rates, require_sizes
from metercast.lightning_modules.models.published import (
    LHEUREUX,
    RLIDT,
    TRAINING_STRATEGIES,
    PublishedForecaster,
)
from metercast.lightning_modules.networks.parts import Decoding
from metercast.lightning_modules.networks.recurrent import EncoderDecoderGRU, Recurrent


class RecurrentForecaster(PublishedForecaster):
    """Recurrent layers over the lookback, and a linear head.

    Args:
        width: The size of the state.
        layers: The number of recurrent layers.
        dropout: The rate of dropout between layers.
        calendar: Also read the calendar at each step of the lookback.
    """

    reads_covariates = "past"

    def __init__(
        self, width: int = 64, layers: int = 2, dropout: float = 0.0, calendar: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(width=width, layers=layers)
        require_rates(dropout=dropout)
        self.width, self.layers, self.dropout, self.calendar = width, layers, dropout, calendar

    def _network(
        self, dimensions: Dimensions, cell: type[nn.RNN | nn.GRU | nn.LSTM], all_steps: bool
    ) -> nn.Module:
        return Recurrent(dimensions, cell, self.width, self.layers, self.dropout, self.calendar, all_steps)


class RNN(RecurrentForecaster):
    """Elman's recurrent network, with a head on its last state."""

    source = RLIDT

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return self._network(dimensions, nn.RNN, all_steps=False)


class GRU(RecurrentForecaster):
    """Gated recurrent units, with a head on their last state."""

    source = RLIDT

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return self._network(dimensions, nn.GRU, all_steps=False)


class LSTM(RecurrentForecaster):
    """Long short-term memory at the paper's size, with a head on the outputs of all steps.

    Args:
        width: The size of the state.
    """

    source = TRAINING_STRATEGIES

    def __init__(self, width: int = 20, **kwargs: Any) -> None:
        super().__init__(width=width, **kwargs)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return self._network(dimensions, nn.LSTM, all_steps=True)


class Seq2Seq(PublishedForecaster):
    """A GRU encoder, and a GRU decoder that runs on its own forecasts.

    Args:
        width: The size of the state.
        contextual_features: Read the paper's nine contextual features in place of the calendar.
        teacher_forcing: Train on the true load of each step before, and not on its own forecast of that.
        future_calendar: Read the calendar of the step to forecast, and not that of the step before.
    """

    source = LHEUREUX
    reads_covariates = "all"

    def __init__(
        self,
        width: int = 128,
        contextual_features: bool = True,
        teacher_forcing: bool = False,
        future_calendar: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(width=width)
        self.width, self.contextual_features = width, contextual_features
        self.decoding = Decoding(teacher_forcing, future_calendar)

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), contextual_features=self.contextual_features)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return EncoderDecoderGRU(dimensions, self.width, self.decoding)
