from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules.forecaster import require_sizes
from lightning_modules.long_sequence import LongSequenceForecaster
from lightning_modules.networks.autoformer import AutoCorrelation, Blocks, DecompositionTransformer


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
        def correlation(*_: int) -> nn.Module:
            return AutoCorrelation(self.layer_settings, self.factor)

        blocks = Blocks(within=correlation, across=correlation, kernels=[self.kernel])
        return DecompositionTransformer(
            dimensions, self.layers, self.decoder_layers, self.layer_settings, blocks
        )
