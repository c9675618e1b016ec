from typing import Any

from torch import nn

from datamodules.batch import Dimensions
from lightning_modules import papers
from lightning_modules.forecaster import require
from lightning_modules.networks.encoder_decoder import EncoderDecoder
from lightning_modules.transformer import Transformer


class BuildingTransformer(Transformer):
    """The Transformer of the building-load paper, whose masked decoder starts with the last day.

    Args:
        d_model: The width of a token.
        causal: Mask later steps in the decoder's self-attention.
        start: Steps of history that the decoder starts with. One day by default.
    """

    source = papers.BUILDING_LOAD

    def __init__(
        self, d_model: int = 160, causal: bool = True, start: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(d_model=d_model, causal=causal, **kwargs)
        require(start is None or start >= 0, "start", "0 or more")
        self.start = start

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        start = dimensions.steps_per_day if self.start is None else self.start
        return EncoderDecoder(dimensions, self.layers, self.layer_settings, self.causal, start)
