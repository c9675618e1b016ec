from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules import papers
from lightning_modules.forecaster import require_sizes
from lightning_modules.networks.rlidt import ContextTransformer
from lightning_modules.published import PublishedForecaster, layer_settings


class RLIDTTransformer(PublishedForecaster):
    """An encoder of the load and the weather so far, and a decoder of its context.

    Args:
        d_model: The width of a token.
        layers: Layers in the encoder, and as many in the decoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks.
        dropout: The rate of dropout.
        calendar: Also read the calendar at each step of the lookback.
    """

    source = papers.RLIDT
    reads_covariates = "past"
    batch_size = 32
    gains_from_bfloat16 = True

    def __init__(
        self,
        d_model: int = 64,
        layers: int = 2,
        heads: int = 4,
        feedforward: int = 128,
        dropout: float = 0.1,
        calendar: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(layers=layers)
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout)
        self.layers, self.calendar = layers, calendar

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return ContextTransformer(dimensions, self.layers, self.layer_settings, self.calendar)
