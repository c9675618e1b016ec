"""The Transformers for long sequences: Informer, Autoformer and FEDformer."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from torch import nn

from metercast.datamodules.batch import Dimensions
from metercast.lightning_modules.arguments import require_sizes
from metercast.lightning_modules.models.published import PublishedForecaster, layer_settings
from metercast.lightning_modules.networks.transformers.autoformer import (
    AutoCorrelation,
    Blocks,
    DecompositionTransformer,
)
from metercast.lightning_modules.networks.transformers.fedformer import FrequencyAttention, FrequencyBlock
from metercast.lightning_modules.networks.transformers.informer import InformerNetwork
from metercast.lightning_modules.networks.transformers.wavelets import WaveletBlock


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


class Informer(LongSequenceForecaster):
    """ProbSparse attention, an encoder that halves its steps at each layer, and a decoder that runs once.

    Args:
        factor: Of n queries, factor times ln n attend.
    """

    source = "Zhou et al., 2021"
    reads_covariates = "all"

    def __init__(self, factor: int = 5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_sizes(factor=factor)
        self.factor = factor

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return InformerNetwork(dimensions, self.layers, self.decoder_layers, self.layer_settings, self.factor)


class Autoformer(LongSequenceForecaster):
    """Decomposition into trend and season inside each layer, and auto-correlation in place of attention.

    Args:
        factor: Of n delays, the best factor times ln n are used.
        kernel: The steps of the moving average.
    """

    source = "Wu et al."
    reads_covariates = "all"

    def __init__(self, factor: int = 3, kernel: int = 25, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_sizes(factor=factor, kernel=kernel)
        self.factor, self.kernel = factor, kernel

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        settings = self.layer_settings

        def correlation(*_: int) -> nn.Module:
            return AutoCorrelation(settings, self.factor)

        blocks = Blocks(within=correlation, across=correlation, kernels=[self.kernel])
        return DecompositionTransformer(dimensions, self.layers, self.decoder_layers, settings, blocks)


class FEDformer(LongSequenceForecaster):
    """Autoformer's frame with blocks that work on frequencies, and a mixture of decompositions.

    Args:
        modes: The frequencies that each block keeps.
        kernels: The steps of the moving averages that are mixed.
        form: Whether the blocks work on the whole sequence's frequencies, or on those of each wavelet scale.
    """

    source = "Zhou et al., 2022"
    reads_covariates = "all"

    def __init__(
        self,
        modes: int = 64,
        kernels: tuple[int, ...] = (7, 12, 14, 24, 48),
        form: Literal["fourier", "wavelets"] = "fourier",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(modes=modes, kernels=min(kernels, default=0))
        self.modes, self.kernels, self.form = modes, kernels, form

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        settings = self.layer_settings

        def block(kind: type[nn.Module]) -> Callable[..., nn.Module]:
            fourier = partial(kind, settings, modes=self.modes)
            return partial(WaveletBlock, fourier, settings.d_model) if self.form == "wavelets" else fourier

        blocks = Blocks(within=block(FrequencyBlock), across=block(FrequencyAttention), kernels=self.kernels)
        return DecompositionTransformer(dimensions, self.layers, self.decoder_layers, settings, blocks)
