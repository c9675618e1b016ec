"""Zhou et al., "Informer: Beyond Efficient Transformer for Long Sequence Time-Series Forecasting"."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import BatchNorm, decoder_steps, past_steps
from metercast.lightning_modules.networks.transformers.attention import (
    Attention,
    DecoderLayer,
    EncoderLayer,
    LayerSettings,
    StepConvolution,
    StepEmbedding,
)


class ProbSparseAttention(Attention):
    """Only the queries whose scores on a sample of keys are least even attend. The rest get the mean."""

    def __init__(self, settings: LayerSettings, factor: int) -> None:
        super().__init__(settings)
        self.factor = factor

    def count(self, steps: int) -> int:
        return max(1, min(steps, self.factor * math.ceil(math.log(steps))))

    def sample(self, steps: int) -> Tensor:
        """Draw a sample of keys. Outside training it is always the same, so that forecasts repeat."""
        generator = None if self.training else torch.Generator().manual_seed(0)
        return torch.randperm(steps, generator=generator)[: self.count(steps)]

    def mix(self, queries: Tensor, keys: Tensor, values: Tensor, causal: bool) -> Tensor:
        steps = torch.arange(keys.shape[2], device=keys.device)
        with torch.no_grad():
            scores = queries @ keys[:, :, self.sample(len(steps))].transpose(2, 3)
            sparsity = scores.amax(dim=-1) - scores.mean(dim=-1)
            active = sparsity.topk(self.count(queries.shape[2]), sorted=False).indices[..., None]
        rows = active.expand(-1, -1, -1, queries.shape[-1])
        attended = functional.scaled_dot_product_attention(
            queries.gather(2, rows), keys, values, attn_mask=steps <= active if causal else None
        )
        lazy = values.cumsum(dim=2) / (steps[:, None] + 1) if causal else values.mean(dim=2, keepdim=True)
        return lazy.to(attended.dtype).expand_as(queries).scatter(2, rows, attended)


class Distilling(nn.Module):
    """Halves the steps between two layers."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(StepConvolution(width, width, bias=True), BatchNorm(width), nn.ELU())

    def forward(self, tokens: Tensor) -> Tensor:
        hidden = self.layers(tokens).transpose(1, 2)
        return functional.max_pool1d(hidden, 3, stride=2, padding=1).transpose(1, 2)


class InformerNetwork(nn.Module):
    def __init__(
        self, dimensions: Dimensions, layers: int, decoder_layers: int, settings: LayerSettings, factor: int
    ) -> None:
        super().__init__()
        channels, self.start = dimensions.channels, dimensions.lookback // 2
        self.past_embedding = StepEmbedding(channels, dimensions.past_features, dimensions.lookback, settings)
        steps = self.start + dimensions.horizon
        self.future_embedding = StepEmbedding(channels, dimensions.future_features, steps, settings)
        self.stack = _encoder_stack(layers, settings, factor)
        # One layer on the latest steps, as many as the main stack leaves.
        self.replica = _encoder_stack(1, settings, factor) if layers > 1 else None
        self.decoder = nn.ModuleList(
            DecoderLayer(settings, ProbSparseAttention(settings, factor)) for _ in range(decoder_layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(settings.d_model), nn.Linear(settings.d_model, channels))

    def forward(self, batch: Batch) -> Tensor:
        past = self.past_embedding(past_steps(batch))
        memory = self.stack(past)
        if self.replica is not None:
            memory = torch.cat([memory, self.replica(past[:, -memory.shape[1] :])], dim=1)
        tokens = self.future_embedding(decoder_steps(batch, self.start))
        for layer in self.decoder:
            tokens = layer(tokens, memory, causal=True)
        return self.head(tokens[:, self.start :]).transpose(1, 2)


def _encoder_stack(layers: int, settings: LayerSettings, factor: int) -> nn.Sequential:
    stack = nn.Sequential()
    for layer in range(layers):
        if layer:
            stack.append(Distilling(settings.d_model))
        stack.append(EncoderLayer(settings, ProbSparseAttention(settings, factor)))
    return stack.append(nn.LayerNorm(settings.d_model))
