"""L'Heureux et al., "Transformer-Based Model for Electrical Load Forecasting".

The paper does not shift the decoder's input in training, which lets it read its answer. Here it is shifted.
"""

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import Decoding, past_steps, true_loads
from metercast.lightning_modules.networks.transformers.attention import (
    DecoderLayer,
    LayerSettings,
    initialise_as_xavier,
    sinusoids,
)
from metercast.lightning_modules.networks.transformers.encoder_decoder import Core


class LayerCache:
    """Runs a decoder layer on one new step, with the keys and values of the encoder and the earlier steps."""

    def __init__(self, layer: nn.Module, memory: Tensor, horizon: int) -> None:
        assert isinstance(layer, DecoderLayer)
        self._layer, self._memory = layer, layer.cross_attention.keys_and_values(memory)
        windows, heads, _, width = self._memory[0].shape
        self._keys = self._memory[0].new_empty(windows, heads, horizon, width)
        self._values = torch.empty_like(self._keys)

    def __call__(self, token: Tensor, step: int) -> Tensor:
        layer, now, so_far = self._layer, slice(step, step + 1), slice(step + 1)
        self._keys[:, :, now], self._values[:, :, now] = layer.attention.keys_and_values(token)
        attended = layer.attention.attend(token, self._keys[:, :, so_far], self._values[:, :, so_far])
        token = layer.after_attention(token, attended)
        token = layer.after_cross_attention(token, layer.cross_attention.attend(token, *self._memory))
        return layer.after_feedforward(token, layer.feedforward(token))


class StepByStep(nn.Module):
    positions: Tensor

    def __init__(
        self, dimensions: Dimensions, layers: int, settings: LayerSettings, decoding: Decoding
    ) -> None:
        super().__init__()
        self.context, self.decoding = slice(dimensions.calendar_features), decoding
        inputs = dimensions.channels + dimensions.calendar_features
        self.n_space = nn.Linear(inputs, settings.d_model, bias=False)
        self.core = Core(layers, settings, causal=True)
        self.head = nn.Linear(settings.d_model, dimensions.channels)
        steps = max(dimensions.lookback, dimensions.horizon)
        self.register_buffer("positions", sinusoids(steps, settings.d_model), persistent=False)
        initialise_as_xavier(self)

    def forward(self, batch: Batch) -> Tensor:
        if not self.training:
            return self.generate(batch)
        return self.teacher_forced(
            batch, true_loads(batch) if self.decoding.teacher_forcing else self.generate(batch)
        )

    def teacher_forced(self, batch: Batch, load: Tensor) -> Tensor:
        """Forecast each step from the given `load` [windows, channels, horizon] of the steps before it."""
        past, context = past_steps(batch, self.context), self.decoding.contexts(batch)[..., self.context]
        earlier = torch.cat([batch.past_load[..., -1:], load[..., :-1]], dim=-1)
        shifted = torch.cat([earlier.transpose(1, 2), context], dim=-1)
        return self.head(self.core(self._embed(past), self._embed(shifted))).transpose(1, 2)

    @torch.no_grad()
    def generate(self, batch: Batch) -> Tensor:
        """Forecast step by step. Each forecast becomes the next input."""
        past, context = past_steps(batch, self.context), self.decoding.contexts(batch)[..., self.context]
        memory = self.core.encoder(self._embed(past))
        caches = [LayerCache(layer, memory, context.shape[1]) for layer in self.core.decoder]
        forecasts = [batch.past_load[:, None, :, -1]]
        for step in range(context.shape[1]):
            token = self._embed(torch.cat([forecasts[-1], context[:, step : step + 1]], dim=-1), step)
            for cache in caches:
                token = cache(token, step)
            forecasts.append(self.head(self.core.decoder_norm(token)))
        return torch.cat(forecasts[1:], dim=1).transpose(1, 2)

    def _embed(self, rows: Tensor, first: int = 0) -> Tensor:
        # No dropout here: with the load as one input of ten, it drowns the signal.
        return self.n_space(rows) + self.positions[first : first + rows.shape[1]]
