from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules.forecaster import require_sizes
from lightning_modules.long_sequence import LongSequenceForecaster
from lightning_modules.networks.autoformer import Blocks, DecompositionTransformer
from lightning_modules.networks.fedformer import FrequencyAttention, FrequencyBlock


class FEDformer(LongSequenceForecaster):
    """Autoformer's frame with blocks that work on frequencies, and a mixture of decompositions.

    Args:
        modes: The frequencies that each block keeps.
        kernels: The steps of the moving averages that are mixed.
    """

    source = "Zhou et al., 2022"
    reads_covariates = "all"

    def __init__(
        self, modes: int = 64, kernels: tuple[int, ...] = (7, 12, 14, 24, 48), **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(modes=modes, kernels=min(kernels, default=0))
        self.modes, self.kernels = modes, kernels

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        settings = self.layer_settings
        blocks = Blocks(
            within=lambda steps: FrequencyBlock(settings, steps, self.modes),
            across=lambda steps, memory: FrequencyAttention(settings, steps, memory, self.modes),
            kernels=self.kernels,
        )
        return DecompositionTransformer(dimensions, self.layers, self.decoder_layers, settings, blocks)
