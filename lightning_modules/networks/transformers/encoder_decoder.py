"""The encoder-decoder Transformers of Hertel et al. and of the RLIDT paper.

`EncoderDecoder` is from "Transformer Training Strategies for Forecasting Multiple Load Time Series". Where
the text and the authors' code differ, the defaults follow the code: no attention mask, and a ReLU before the
output layer. Our one departure is that attention weights have no dropout by default. With `start` steps of
history in front of the decoder's input, it is the variant of their building-load paper.

`ContextTransformer` is RLIDT's: an encoder of load and weather, and a decoder of its context. That paper does
not describe the decoder. Ours has a learned query for each forecast step.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import ByteDropout, decoder_steps, past_steps
from metercast.lightning_modules.networks.transformers.attention import (
    DecoderLayer,
    EncoderLayer,
    LayerSettings,
    initialise_as_xavier,
    sinusoids,
)


class Embedding(nn.Module):
    """A linear layer, mixed with sinusoidal positions by two learned weights."""

    positions: Tensor

    def __init__(self, features: int, steps: int, settings: LayerSettings) -> None:
        super().__init__()
        self.linear = nn.Linear(features, settings.d_model)
        self.mix = nn.Parameter(torch.ones(2))
        self.dropout = ByteDropout(settings.dropout)
        self.register_buffer("positions", sinusoids(steps, settings.d_model), persistent=False)

    def forward(self, steps: Tensor) -> Tensor:
        # Weighting the small matrices, not their large product, gives the same sum for less.
        weight, bias = self.mix[0] * self.linear.weight, self.mix[0] * self.linear.bias
        embedded = functional.linear(steps, weight, bias)
        return self.dropout(embedded + (self.mix[1] * self.positions).to(embedded.dtype))


class Core(nn.Module):
    """The encoder and the decoder, which compute what `nn.Transformer` does."""

    def __init__(self, layers: int, settings: LayerSettings, causal: bool) -> None:
        super().__init__()
        self.causal = causal
        self.depth = layers
        """How many of the layers run. A search lowers it to share weights between depths."""
        encoder_layers = [EncoderLayer(settings) for _ in range(layers)]
        self.encoder = nn.Sequential(*encoder_layers, nn.LayerNorm(settings.d_model))
        self.decoder = nn.ModuleList(DecoderLayer(settings) for _ in range(layers))
        self.decoder_norm = nn.LayerNorm(settings.d_model)

    def forward(self, past: Tensor, future: Tensor) -> Tensor:
        return self.decode(future, self.encode(past))

    def encode(self, past: Tensor) -> Tensor:
        *layers, norm = self.encoder
        for layer in layers[: self.depth]:
            past = layer(past)
        return norm(past)

    def decode(self, future: Tensor, memory: Tensor) -> Tensor:
        for layer in list(self.decoder)[: self.depth]:
            future = layer(future, memory, self.causal)
        return self.decoder_norm(future)

    def drop_idle_layers(self) -> None:
        del self.encoder[self.depth : -1], self.decoder[self.depth :]


class EncoderDecoder(nn.Module):
    def __init__(
        self, dimensions: Dimensions, layers: int, settings: LayerSettings, causal: bool, start: int
    ) -> None:
        super().__init__()
        channels, self.start = dimensions.channels, min(start, dimensions.lookback)
        self.past_embedding = Embedding(channels + dimensions.past_features, dimensions.lookback, settings)
        steps = self.start + dimensions.horizon
        self.future_embedding = Embedding(channels + dimensions.future_features, steps, settings)
        self.core: nn.Module = Core(layers, settings, causal)
        self.head = nn.Sequential(nn.ReLU(), nn.Linear(settings.d_model, channels))
        initialise_as_xavier(self)

    def forward(self, batch: Batch) -> Tensor:
        past = self.past_embedding(past_steps(batch))
        future = self.future_embedding(decoder_steps(batch, self.start))
        return self.head(self.core(past, future)[:, self.start :]).transpose(1, 2)


class ContextTransformer(nn.Module):
    def __init__(self, dimensions: Dimensions, layers: int, settings: LayerSettings, calendar: bool) -> None:
        super().__init__()
        self.columns = slice(0 if calendar else dimensions.calendar_features, None)
        inputs = dimensions.channels + dimensions.past_features - self.columns.start
        self.embedding = Embedding(inputs, dimensions.lookback, settings)
        self.core = Core(layers, settings, causal=False)
        self.head = nn.Linear(settings.d_model, dimensions.channels)
        initialise_as_xavier(self)
        self.queries = nn.Parameter(torch.randn(dimensions.horizon, settings.d_model))

    def forward(self, batch: Batch) -> Tensor:
        context = self.core.encode(self.embedding(past_steps(batch, self.columns)))
        # Each query starts from the last step's context, so that it need not learn to find it.
        return self.head(self.core.decode(context[:, -1:] + self.queries, context)).transpose(1, 2)
