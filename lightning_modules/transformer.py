from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules import papers
from lightning_modules.forecaster import require_sizes
from lightning_modules.networks.encoder_decoder import EncoderDecoder
from lightning_modules.published import PublishedForecaster, layer_settings


class Transformer(PublishedForecaster):
    """The encoder-decoder of "Transformer Training Strategies", at the paper's size.

    Args:
        d_model: The width of a token.
        layers: Layers in the encoder, and as many in the decoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks. d_model by default.
        dropout: The rate of dropout on tokens.
        attention_dropout: The rate of dropout on attention weights. Above 0 it is slow on a CPU.
        causal: Mask later steps in the decoder's self-attention, as the paper's text does.
    """

    source = papers.TRAINING_STRATEGIES
    reads_covariates = "all"
    batch_size = 32
    gains_from_bfloat16 = True

    def __init__(
        self,
        d_model: int = 128,
        layers: int = 3,
        heads: int = 8,
        feedforward: int | None = None,
        dropout: float = 0.1,
        attention_dropout: float = 0.0,
        causal: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(layers=layers)
        feedforward = d_model if feedforward is None else feedforward
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout, attention_dropout)
        self.layers, self.causal = layers, causal

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return EncoderDecoder(dimensions, self.layers, self.layer_settings, self.causal, start=0)
