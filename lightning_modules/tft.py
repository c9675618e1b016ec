from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules.networks.tft import TemporalFusion
from lightning_modules.published import PublishedForecaster, layer_settings


class TFT(PublishedForecaster):
    """The Temporal Fusion Transformer: variable selection, LSTMs, and attention, all behind gates.

    Args:
        d_model: The width of a token.
        heads: Attention heads. They must divide d_model.
        dropout: The rate of dropout.
    """

    source = "Lim et al."
    reads_covariates = "all"
    batch_size = 32

    def __init__(self, d_model: int = 32, heads: int = 4, dropout: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.layer_settings = layer_settings(d_model, heads, d_model, dropout)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        size = self.layer_settings
        return TemporalFusion(dimensions, size.d_model, size.heads, size.dropout)
