from typing import Any

from torch import nn

from datamodules.batch import Dimensions, Reach
from lightning_modules.forecaster import require_sizes
from lightning_modules.networks.ltsf_linear import Form, LinearMap
from lightning_modules.published import PublishedForecaster


class LTSFLinear(PublishedForecaster):
    """One linear map from the lookback to the horizon.

    Args:
        form: plain; dlinear, with a map each for the trend and the rest; or nlinear, relative to the
            last value.
        kernel: The steps of dlinear's moving average.
        learning_rate: AdamW's rate after the warm-up.
    """

    source = "Zeng et al."
    mixes_channels = False
    stackable = True

    def __init__(
        self, form: Form = "dlinear", kernel: int = 25, learning_rate: float = 5e-3, **kwargs: Any
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_sizes(kernel=kernel)
        self.form, self.kernel = form, kernel

    def reach(self, steps_per_day: int) -> Reach:
        return Reach(calendar=1, scoring_batches=32)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return LinearMap(dimensions, self.form, self.kernel)
