from typing import Any

from torch import nn

from datamodules.batch import Dimensions, Reach
from lightning_modules import papers
from lightning_modules.forecaster import require_sizes
from lightning_modules.networks.seq2seq import EncoderDecoderGRU
from lightning_modules.published import PublishedForecaster


class Seq2Seq(PublishedForecaster):
    """A GRU encoder, and a GRU decoder that runs on its own forecasts.

    Args:
        width: The size of the state.
        contextual_features: Read the paper's nine contextual features in place of the calendar.
    """

    source = papers.LHEUREUX
    reads_covariates = "all"

    def __init__(self, width: int = 128, contextual_features: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_sizes(width=width)
        self.width, self.contextual_features = width, contextual_features

    def reach(self, steps_per_day: int) -> Reach:
        return Reach(contextual_features=self.contextual_features)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return EncoderDecoderGRU(dimensions, self.width)
