"""The model that serves every setting, and half of the default."""

from dataclasses import replace
from typing import Any, Literal

from torch import nn

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.lightning_modules.arguments import require
from metercast.lightning_modules.networks.profile_mlp import ProfileArguments, ProfileNetwork, recent_steps
from metercast.lightning_modules.neural import NeuralForecaster


class ProfileMLP(NeuralForecaster):
    """A learned weekly profile per meter, and a residual MLP on the normalised window.

    Args:
        width: The width of the hidden layers.
        blocks: The number of residual blocks.
        day_noise: In training, shift each older day of the lookback at random, by this many of the
            window's deviations.
        most_profiles: A larger fleet gets no profile and embedding per meter, which its few windows of
            each could not teach, and which would slow every step. null for no limit.
        block_layers: The linear layers in each block. Two cost more, and err about the same.
        compress_peaks: Show the network a spiky window on a logarithmic scale.
        like_days: Also show it the mean of the recent workdays, or days off, whichever it is to forecast.
    """

    source = "metercast, after CycleNet (Lin et al.)"
    reads_covariates = "all"
    batch_size = 512
    most_steps = 1200

    def __init__(
        self,
        width: int = 160,
        blocks: int = 2,
        day_noise: float = 0.5,
        most_profiles: int | None = 2000,
        block_layers: Literal[1, 2] = 1,
        compress_peaks: bool = True,
        like_days: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require(width >= 1, "width", "1 or more")
        require(blocks >= 0, "blocks", "0 or more")
        require(day_noise >= 0, "day_noise", "0 or more")
        require(most_profiles is None or most_profiles >= 0, "most_profiles", "0 or more")
        self.design = ProfileArguments(width, blocks, block_layers, day_noise, compress_peaks, like_days)
        self.most_profiles = most_profiles

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), covariates=recent_steps(steps_per_day), calendar=1)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        if self.most_profiles is not None and dimensions.series > self.most_profiles:
            dimensions = replace(dimensions, series=0)
        return ProfileNetwork(dimensions, self.design)
