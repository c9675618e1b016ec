"""Nie et al., "A Time Series is Worth 64 Words". Each channel goes through the same network alone."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import BatchNorm, ByteDropout
from metercast.lightning_modules.networks.transformers.attention import EncoderLayer, LayerSettings


def cut_patches(load: Tensor, patch: int, stride: int) -> Tensor:
    """Cut [..., steps] into [..., patches, patch]. The last value is repeated to fill one patch more."""
    return functional.pad(load, (0, stride), mode="replicate").unfold(-1, patch, stride)


class PatchTransformer(nn.Module):
    def __init__(
        self, dimensions: Dimensions, layers: int, settings: LayerSettings, patch: int, stride: int
    ) -> None:
        super().__init__()
        self.patch, self.stride = min(patch, dimensions.lookback), min(stride, dimensions.lookback)
        patches = (dimensions.lookback - self.patch) // self.stride + 2
        self.projection = nn.Linear(self.patch, settings.d_model)
        self.positions = nn.Parameter(torch.empty(patches, settings.d_model).uniform_(-0.02, 0.02))
        self.dropout = ByteDropout(settings.dropout)
        self.encoder = nn.Sequential(*(_with_batch_norm(settings) for _ in range(layers)))
        self.head = nn.Linear(patches * settings.d_model, dimensions.horizon)

    def forward(self, batch: Batch) -> Tensor:
        patches = cut_patches(batch.past_load, self.patch, self.stride)  # [windows, channels, patches, patch]
        tokens = self.dropout(self.projection(patches.flatten(0, 1)) + self.positions)
        return self.head(self.encoder(tokens).flatten(1)).unflatten(0, patches.shape[:2])


def _with_batch_norm(settings: LayerSettings) -> EncoderLayer:
    layer = EncoderLayer(settings)
    for residual in (layer.after_attention, layer.after_feedforward):
        residual.add_module("norm", BatchNorm(settings.d_model))
    return layer
