"""Wu et al., "Autoformer: Decomposition Transformers with Auto-Correlation for Long-Term Series Forecasting".

FEDformer has the same frame, with other blocks in place of auto-correlation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import (
    ByteDropout,
    Decomposition,
    decoder_covariates,
    past_steps,
)
from metercast.lightning_modules.networks.transformers.attention import (
    Attention,
    LayerSettings,
    StepConvolution,
    StepEmbedding,
    feedforward,
)


class AutoCorrelation(Attention):
    """Adds up the values as shifted by the delays at which queries and keys are most alike."""

    def __init__(self, settings: LayerSettings, factor: int) -> None:
        super().__init__(settings)
        self.factor = factor

    def mix(self, queries: Tensor, keys: Tensor, values: Tensor, causal: bool) -> Tensor:
        steps = queries.shape[2]

        def spectrum(signal: Tensor) -> Tensor:
            return torch.fft.rfft(signal.float(), n=steps, dim=2)  # Cut or padded to the queries' length.

        # One set of delays per window, from the mean over heads and columns.
        cross_spectrum = (spectrum(queries) * spectrum(keys).conj()).mean(dim=(1, 3))
        correlation = torch.fft.irfft(cross_spectrum, n=steps) / steps
        best = correlation.topk(max(1, min(steps, int(self.factor * math.log(steps)))))
        weights = torch.zeros_like(correlation).scatter(1, best.indices, best.values.softmax(dim=-1))
        # The weighted sum of rolled values is itself a circular correlation.
        rolled = spectrum(values) * torch.fft.rfft(weights).conj()[:, None, :, None]
        return torch.fft.irfft(rolled, n=steps, dim=2)


@dataclass(frozen=True)
class Blocks:
    """What a model puts into the frame."""

    within: Callable[[int], nn.Module]
    """Mixes the steps of a sequence of this length."""
    across: Callable[[int, int], nn.Module]
    """Lets a sequence of the first length read one of the second."""
    kernels: Sequence[int]


class DecompositionLayer(nn.Module):
    """Each residual step is followed by a decomposition. The seasonal part goes on, and the trends add up."""

    def __init__(self, settings: LayerSettings, blocks: Blocks, steps: int, memory_steps: int = 0) -> None:
        super().__init__()
        self.within = blocks.within(steps)
        self.across = blocks.across(steps, memory_steps) if memory_steps else None
        self.feedforward, self.dropout = feedforward(settings), ByteDropout(settings.dropout)
        residual_steps = 3 if memory_steps else 2
        self.decompositions = nn.ModuleList(Decomposition(blocks.kernels) for _ in range(residual_steps))

    def forward(self, tokens: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor]:
        tokens, trend = self.decompositions[0](tokens + self.dropout(self.within(tokens)))
        if self.across is not None:
            tokens, more = self.decompositions[1](tokens + self.dropout(self.across(tokens, memory)))
            trend = trend + more
        tokens, more = self.decompositions[-1](tokens + self.dropout(self.feedforward(tokens)))
        return tokens, trend + more


class SeasonalNorm(nn.LayerNorm):
    def forward(self, tokens: Tensor) -> Tensor:
        normed = super().forward(tokens)
        return normed - normed.mean(dim=1, keepdim=True)


class DecompositionTransformer(nn.Module):
    def __init__(
        self,
        dimensions: Dimensions,
        layers: int,
        decoder_layers: int,
        settings: LayerSettings,
        blocks: Blocks,
    ) -> None:
        super().__init__()
        channels, lookback, width = dimensions.channels, dimensions.lookback, settings.d_model
        self.start, self.horizon = (lookback + 1) // 2, dimensions.horizon
        self.decomposition = Decomposition(blocks.kernels)
        self.past_embedding = StepEmbedding(channels, dimensions.past_features, 0, settings)
        self.future_embedding = StepEmbedding(channels, dimensions.future_features, 0, settings)
        self.encoder = nn.ModuleList(DecompositionLayer(settings, blocks, lookback) for _ in range(layers))
        self.decoder = nn.ModuleList(
            DecompositionLayer(settings, blocks, self.start + self.horizon, lookback)
            for _ in range(decoder_layers)
        )
        self.trend_heads = nn.ModuleList(StepConvolution(width, channels) for _ in range(decoder_layers))
        self.encoder_norm = SeasonalNorm(width)
        self.seasonal_head = nn.Sequential(SeasonalNorm(width), nn.Linear(width, channels))

    def forward(self, batch: Batch) -> Tensor:
        memory = self.past_embedding(past_steps(batch))
        for layer in self.encoder:
            memory, _ = layer(memory)
        memory = self.encoder_norm(memory)

        # The decoder starts from the lookback's second half, then no season and the lookback's mean as trend.
        load = batch.past_load.transpose(1, 2)
        seasonal = functional.pad(self.decomposition(load)[0][:, -self.start :], (0, 0, 0, self.horizon))
        tokens = self.future_embedding(torch.cat([seasonal, decoder_covariates(batch, self.start)], dim=-1))
        trend = load.mean(dim=1, keepdim=True)
        for layer, trend_head in zip(self.decoder, self.trend_heads, strict=True):
            tokens, more = layer(tokens, memory)
            trend = trend + trend_head(more)
        return (self.seasonal_head(tokens) + trend)[:, self.start :].transpose(1, 2)
