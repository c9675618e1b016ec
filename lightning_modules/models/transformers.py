"""The Transformers of the four studies, PatchTST and the Temporal Fusion Transformer."""

from dataclasses import replace
from typing import Any

from torch import nn

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.lightning_modules.arguments import require, require_sizes
from metercast.lightning_modules.models.published import (
    BUILDING_LOAD,
    LHEUREUX,
    RLIDT,
    TRAINING_STRATEGIES,
    PublishedForecaster,
    layer_settings,
)
from metercast.lightning_modules.networks.parts import Decoding
from metercast.lightning_modules.networks.transformers.autoregressive import StepByStep
from metercast.lightning_modules.networks.transformers.encoder_decoder import (
    ContextTransformer,
    EncoderDecoder,
)
from metercast.lightning_modules.networks.transformers.patch_tst import PatchTransformer
from metercast.lightning_modules.networks.transformers.tft import TemporalFusion


class Transformer(PublishedForecaster):
    """The encoder-decoder of "Transformer Training Strategies", at the paper's size.

    Args:
        d_model: The width of a token.
        layers: Layers in the encoder, and as many in the decoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks. d_model by default.
        dropout: The rate of dropout on tokens.
        attention_dropout: The rate of dropout on attention weights. Above 0 it is slow on a CPU.
        causal: Mask later steps in the decoder's self-attention, as the paper's text does.
    """

    source = TRAINING_STRATEGIES
    reads_covariates = "all"
    batch_size = 32
    gains_from_bfloat16 = True

    def __init__(
        self,
        d_model: int = 128,
        layers: int = 3,
        heads: int = 8,
        feedforward: int | None = None,
        dropout: float = 0.1,
        attention_dropout: float = 0.0,
        causal: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(layers=layers)
        feedforward = d_model if feedforward is None else feedforward
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout, attention_dropout)
        self.layers, self.causal = layers, causal

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return EncoderDecoder(dimensions, self.layers, self.layer_settings, self.causal, start=0)


class BuildingTransformer(Transformer):
    """The Transformer of the building-load paper, whose masked decoder starts with the last day.

    Args:
        d_model: The width of a token.
        causal: Mask later steps in the decoder's self-attention.
        start: Steps of history that the decoder starts with. One day by default.
    """

    source = BUILDING_LOAD

    def __init__(
        self, d_model: int = 160, causal: bool = True, start: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(d_model=d_model, causal=causal, **kwargs)
        require(start is None or start >= 0, "start", "0 or more")
        self.start = start

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        start = dimensions.steps_per_day if self.start is None else self.start
        return EncoderDecoder(dimensions, self.layers, self.layer_settings, self.causal, start)


class AutoregressiveTransformer(PublishedForecaster):
    """An encoder-decoder that runs step by step on its own forecasts. At the paper's size.

    Args:
        d_model: The width of the N-space.
        layers: Layers in the encoder, and as many in the decoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks.
        dropout: The rate of dropout.
        contextual_features: Read the paper's nine contextual features in place of the calendar.
        teacher_forcing: Train on the true load of each step before, and not on its own forecast of that.
        future_calendar: Read the calendar of the step to forecast, and not that of the step before.
    """

    source = LHEUREUX

    def __init__(
        self,
        d_model: int = 32,
        layers: int = 2,
        heads: int = 2,
        feedforward: int = 512,
        dropout: float = 0.3,
        contextual_features: bool = True,
        teacher_forcing: bool = True,
        future_calendar: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(layers=layers)
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout)
        self.layers, self.contextual_features = layers, contextual_features
        self.decoding = Decoding(teacher_forcing, future_calendar)

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), contextual_features=self.contextual_features)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return StepByStep(dimensions, self.layers, self.layer_settings, self.decoding)


class RLIDTTransformer(PublishedForecaster):
    """An encoder of the load and the weather so far, and a decoder of its context.

    Args:
        d_model: The width of a token.
        layers: Layers in the encoder, and as many in the decoder.
        heads: Attention heads. They must divide d_model.
        feedforward: The width inside the feed-forward blocks.
        dropout: The rate of dropout.
        calendar: Also read the calendar at each step of the lookback.
    """

    source = RLIDT
    reads_covariates = "past"
    batch_size = 32
    gains_from_bfloat16 = True

    def __init__(
        self,
        d_model: int = 64,
        layers: int = 2,
        heads: int = 4,
        feedforward: int = 128,
        dropout: float = 0.1,
        calendar: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(layers=layers)
        self.layer_settings = layer_settings(d_model, heads, feedforward, dropout)
        self.layers, self.calendar = layers, calendar

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return ContextTransformer(dimensions, self.layers, self.layer_settings, self.calendar)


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

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), calendar=1)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return PatchTransformer(dimensions, self.layers, self.layer_settings, self.patch, self.patch_stride)


class TFT(PublishedForecaster):
    """The Temporal Fusion Transformer: variable selection, LSTMs, and attention, all behind gates.

    Args:
        d_model: The width of a token.
        heads: Attention heads. They must divide d_model.
        dropout: The rate of dropout.
    """

    source = "Lim et al."
    reads_covariates = "all"
    batch_size = 32

    def __init__(self, d_model: int = 32, heads: int = 4, dropout: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.layer_settings = layer_settings(d_model, heads, d_model, dropout)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        size = self.layer_settings
        return TemporalFusion(dimensions, size.d_model, size.heads, size.dropout)
