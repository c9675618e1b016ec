from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules import papers
from lightning_modules.forecaster import require, require_rates, require_sizes
from lightning_modules.networks.tcn import TemporalConvolutions
from lightning_modules.published import PublishedForecaster


class TCN(PublishedForecaster):
    """Residual blocks of dilated causal convolutions, as many as cover the lookback.

    Args:
        width: The width of the hidden layers.
        kernel: The steps that a convolution reads.
        dropout: The rate of dropout.
        calendar: Also read the calendar at each step of the lookback.
    """

    source = papers.RLIDT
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
