from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules import papers
from lightning_modules.forecaster import require_rates, require_sizes
from lightning_modules.networks.recurrent import Recurrent
from lightning_modules.published import PublishedForecaster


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

    source = papers.RLIDT

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return self._network(dimensions, nn.RNN, all_steps=False)


class GRU(RecurrentForecaster):
    """Gated recurrent units, with a head on their last state."""

    source = papers.RLIDT

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return self._network(dimensions, nn.GRU, all_steps=False)


class LSTM(RecurrentForecaster):
    """Long short-term memory at the paper's size, with a head on the outputs of all steps.

    Args:
        width: The size of the state.
    """

    source = papers.TRAINING_STRATEGIES

    def __init__(self, width: int = 20, **kwargs: Any) -> None:
        super().__init__(width=width, **kwargs)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return self._network(dimensions, nn.LSTM, all_steps=True)
