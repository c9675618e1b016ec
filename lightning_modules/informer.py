from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules.forecaster import require_sizes
from lightning_modules.long_sequence import LongSequenceForecaster
from lightning_modules.networks.informer import InformerNetwork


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
