import torch
from torch import nn

from datamodules.batch import Dimensions, Reach
from datamodules.windows import Windows
from lightning_modules import papers
from lightning_modules.forecaster import Forecaster
from lightning_modules.networks.weekly_means import WeeklyMeans


class WeeklyProfile(Forecaster):
    """The training part's mean for each step of the week: of the meter, or of all that share the model."""

    source = papers.BUILDING_LOAD
    mixes_channels = False

    def reach(self, steps_per_day: int) -> Reach:
        return Reach(covariates=1)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return WeeklyMeans(dimensions)

    @torch.no_grad()
    def solve(self, network: nn.Module, windows: Windows) -> None:
        assert isinstance(network, WeeklyMeans)
        sums, counts = torch.zeros(2, *network.means.shape, dtype=torch.float64)
        slots = network.slots(*windows.gatherer.calendar(windows.span))
        for rows in windows.group.rows:
            load = windows.gatherer.standardised(rows, windows.span).double()
            sums.index_add_(1, slots, load.nan_to_num())
            counts.index_add_(1, slots, load.isfinite().double())
        network.means.copy_(sums / counts.clamp(min=1))
