from typing import Any

from torch import nn

from datamodules.batch import Dimensions, Reach
from lightning_modules import papers
from lightning_modules.forecaster import require_sizes
from lightning_modules.networks.autoregressive import StepByStep
from lightning_modules.published import PublishedForecaster, layer_settings


class AutoregressiveTransformer(PublishedForecaster):
    """Trained with teacher forcing, and run step by step on its own forecasts. At the paper's size.

    Args:
        d_model: The width of the N-space.
        layers: Layers in the encoder, and as many in the decoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks.
        dropout: The rate of dropout.
        contextual_features: Read the paper's nine contextual features in place of the calendar.
    """

    source = papers.LHEUREUX

    def __init__(
        self,
        d_model: int = 32,
        layers: int = 2,
        heads: int = 2,
        feedforward: int = 512,
        dropout: float = 0.3,
        contextual_features: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(layers=layers)
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout)
        self.layers, self.contextual_features = layers, contextual_features

    def reach(self, steps_per_day: int) -> Reach:
        return Reach(contextual_features=self.contextual_features)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return StepByStep(dimensions, self.layers, self.layer_settings)
