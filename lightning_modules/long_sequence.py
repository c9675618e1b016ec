from typing import Any

from torch import nn

from lightning_modules.forecaster import require_sizes
from lightning_modules.published import PublishedForecaster, layer_settings


class LongSequenceForecaster(PublishedForecaster):
    """What Informer, Autoformer and FEDformer share. Their published width is 512.

    Args:
        d_model: The width of a token.
        layers: Layers in the encoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks.
        dropout: The rate of dropout.
        decoder_layers: Layers in the decoder.
    """

    batch_size = 32

    def __init__(
        self,
        d_model: int = 64,
        layers: int = 2,
        heads: int = 8,
        feedforward: int = 128,
        dropout: float = 0.05,
        decoder_layers: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(layers=layers, decoder_layers=decoder_layers)
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout, activation=nn.GELU)
        self.layers, self.decoder_layers = layers, decoder_layers
