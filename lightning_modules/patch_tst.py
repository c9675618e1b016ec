from typing import Any

from torch import nn

from datamodules.batch import Dimensions, Reach
from lightning_modules.forecaster import require_sizes
from lightning_modules.networks.patch_tst import PatchTransformer
from lightning_modules.published import PublishedForecaster, layer_settings


class PatchTST(PublishedForecaster):
    """A Transformer encoder on patches of one meter's normalised lookback, at the paper's size.

    Args:
        d_model: The width of a token.
        layers: Layers in the encoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks.
        dropout: The rate of dropout.
        patch: The steps in a patch.
        patch_stride: The steps from one patch to the next.
        normalise_window: Show the network each window less its own mean and over its own deviation.
    """

    source = "Nie et al."
    mixes_channels = False
    gains_from_bfloat16 = True

    def __init__(
        self,
        d_model: int = 128,
        layers: int = 3,
        heads: int = 16,
        feedforward: int = 256,
        dropout: float = 0.2,
        patch: int = 16,
        patch_stride: int = 8,
        normalise_window: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(normalise_window=normalise_window, **kwargs)
        require_sizes(layers=layers, patch=patch, patch_stride=patch_stride)
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout, activation=nn.GELU)
        self.layers, self.patch, self.patch_stride = layers, patch, patch_stride

    def reach(self, steps_per_day: int) -> Reach:
        return Reach(calendar=1)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return PatchTransformer(dimensions, self.layers, self.layer_settings, self.patch, self.patch_stride)
