from typing import Any

from torch import nn

from datamodules.batch import Dimensions, Reach
from lightning_modules import papers
from lightning_modules.forecaster import Forecaster, require
from lightning_modules.networks.repeat import Repeat


class Persistence(Forecaster):
    """Repeats the last week before the origin.

    Args:
        lag: The steps to repeat, whatever the lookback. One week by default.
    """

    source = papers.TRAINING_STRATEGIES
    fitted_by = "nothing"
    mixes_channels = False

    def __init__(self, lag: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require(lag is None or lag >= 1, "lag", "1 or more")
        self.lag = lag

    def reach(self, steps_per_day: int) -> Reach:
        return Reach(load=self.lag or 7 * steps_per_day, covariates=1)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return Repeat(self.reach(dimensions.steps_per_day).load, dimensions.horizon)
