"""From Hertel et al., "Transformer Training Strategies for Forecasting Multiple Load Time Series".

Where the text and the authors' code differ, the defaults follow the code: no attention mask, and a ReLU
before the output layer. Our one departure is that attention weights have no dropout by default.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.attention import DecoderLayer, EncoderLayer, LayerSettings, sinusoids
from lightning_modules.networks.dropout import ByteDropout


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
    """What `nn.Transformer` computes."""

    def __init__(self, layers: int, settings: LayerSettings, causal: bool) -> None:
        super().__init__()
        self.causal = causal
        self.encoder = nn.Sequential(
            *(EncoderLayer(settings) for _ in range(layers)), nn.LayerNorm(settings.d_model)
        )
        self.decoder = nn.ModuleList(DecoderLayer(settings) for _ in range(layers))
        self.decoder_norm = nn.LayerNorm(settings.d_model)

    def forward(self, past: Tensor, future: Tensor) -> Tensor:
        memory = self.encoder(past)
        for layer in self.decoder:
            future = layer(future, memory, self.causal)
        return self.decoder_norm(future)


class EncoderDecoder(nn.Module):
    def __init__(self, dimensions: Dimensions, layers: int, settings: LayerSettings, causal: bool) -> None:
        super().__init__()
        self.channels = dimensions.channels
        self.past_embedding = Embedding(
            self.channels + dimensions.past_features, dimensions.lookback, settings
        )
        self.future_embedding = Embedding(
            self.channels + dimensions.future_features, dimensions.horizon, settings
        )
        self.core: nn.Module = Core(layers, settings, causal)
        self.head = nn.Sequential(nn.ReLU(), nn.Linear(settings.d_model, self.channels))
        for parameter in self.parameters():
            if parameter.dim() > 1:
                nn.init.xavier_uniform_(parameter)

    def forward(self, batch: Batch) -> Tensor:
        past = torch.cat([batch.past_load.transpose(1, 2), batch.past_covariates], dim=-1)
        # The decoder's load is zero, so the whole horizon is forecast at once.
        future = functional.pad(batch.future_covariates, (self.channels, 0))
        decoded = self.core(
            self.past_embedding(past), self.future_embedding(future)
        )  # [windows, horizon, d_model]
        return self.head(decoded).transpose(1, 2)
