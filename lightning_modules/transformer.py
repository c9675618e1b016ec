from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules.forecaster import require
from lightning_modules.networks.attention import LayerSettings
from lightning_modules.networks.encoder_decoder import EncoderDecoder
from lightning_modules.neural import Loss, NeuralForecaster


class Transformer(NeuralForecaster):
    """The encoder-decoder of "Transformer Training Strategies", at the paper's size.

    Args:
        d_model: The width of a token.
        layers: Layers in the encoder, and as many in the decoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks. d_model by default.
        dropout: The rate of dropout on tokens.
        attention_dropout: The rate of dropout on attention weights. Above 0 it is slow on a CPU.
        causal: Mask later steps in the decoder's self-attention, as the paper's text does.
        loss: The training loss, on standardised load.
        learning_rate: AdamW's rate after the warm-up.
        weight_decay: AdamW's weight decay.
        averaging: Forecast with a running average of the weights that keeps this share at each step; 0
            for none.
        patience: Stop a model after this many validations without a better score.
    """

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
        loss: Loss = "mse",
        learning_rate: float = 1e-3,
        weight_decay: float = 0.01,
        averaging: float = 0.0,
        patience: int = 10,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            loss=loss,
            learning_rate=learning_rate,
            weight_decay=weight_decay,
            averaging=averaging,
            patience=patience,
            **kwargs,
        )
        feedforward = d_model if feedforward is None else feedforward
        for name, size in (
            ("d_model", d_model),
            ("layers", layers),
            ("heads", heads),
            ("feedforward", feedforward),
        ):
            require(size >= 1, name, "1 or more")
        require(d_model % heads == 0, "heads", f"a divisor of --model.d_model, {d_model}")
        for name, rate in (("dropout", dropout), ("attention_dropout", attention_dropout)):
            require(0 <= rate < 1, name, "0 or more, and below 1")
        self.layers, self.causal = layers, causal
        self.layer_settings = LayerSettings(d_model, heads, feedforward, dropout, attention_dropout)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return EncoderDecoder(dimensions, self.layers, self.layer_settings, self.causal)
