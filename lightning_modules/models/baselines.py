"""The models that need no gradients: repetition, weekly means and ridge regression."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch, Dimensions, InputSpec
from metercast.datamodules.panel.persistence import repeat_last
from metercast.datamodules.windows.windows import Windows
from metercast.lightning_modules.arguments import require
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.models.published import BUILDING_LOAD, TRAINING_STRATEGIES
from metercast.lightning_modules.networks.baselines import Regression, WeeklyMeans

FEATURES_PER_CHUNK = 2**21


class Repeat(nn.Module):
    def __init__(self, lag: int, horizon: int) -> None:
        super().__init__()
        self.lag, self.horizon = lag, horizon

    def forward(self, batch: Batch) -> Tensor:
        return repeat_last(batch.past_load, self.lag, self.horizon)


class Persistence(Forecaster):
    """Repeats the last week before the origin.

    Args:
        lag: The steps to repeat, whatever the lookback. One week by default.
    """

    source = TRAINING_STRATEGIES
    fitted_by = "nothing"
    mixes_channels = False

    def __init__(self, lag: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require(lag is None or lag >= 1, "lag", "1 or more")
        self.lag = lag

    def input_spec(self, steps_per_day: int) -> InputSpec:
        history = self.lag or 7 * steps_per_day
        return replace(super().input_spec(steps_per_day), history=history, covariates=1, wants_repairs=False)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return Repeat(self.input_spec(dimensions.steps_per_day).history, dimensions.horizon)


class WeeklyProfile(Forecaster):
    """The training part's mean for each step of the week: of the meter, or of all that share the model."""

    source = BUILDING_LOAD
    mixes_channels = False

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), covariates=1)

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


class LinearRegression(Forecaster):
    """Ridge regression from the lookback and the calendar to the horizon, solved in closed form.

    Args:
        ridge: The penalty on the squared weights, beside the sum of squared standardised errors.
        most_windows: Of a larger training part, each model takes about this many, evenly spread.
    """

    source = TRAINING_STRATEGIES
    reads_covariates = "all"

    def __init__(self, ridge: float = 1.0, most_windows: int | None = 2_000_000, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require(1e-6 <= ridge < math.inf, "ridge", "1e-6 or more, as calendar features can be collinear")
        require(most_windows is None or most_windows >= 1, "most_windows", "1 or more")
        self.ridge, self.most_windows = ridge, most_windows

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), covariates=steps_per_day)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return Regression(dimensions)

    @torch.no_grad()
    def solve(self, network: nn.Module, windows: Windows) -> None:
        """Fit each step of the horizon on exactly the windows in which it is observed.

        From one step to the next those windows change only at the edges of gaps, so the Gram matrix is
        summed once and then corrected.
        """
        assert isinstance(network, Regression)
        channels, width, horizon = network.weights.shape
        windows = windows.thinned(self.most_windows) if self.most_windows else windows
        gram = self.ridge * torch.eye(width, dtype=torch.float64).repeat(channels, 1, 1)
        gram[:, -1, -1] = 1e-6  # The constant is as good as free, yet a step without readings stays solvable.
        moments = torch.zeros(channels, width, horizon, dtype=torch.float64)
        for batch, features in _chunks(network, windows):
            moments += features.permute(1, 2, 0) @ batch.target.double().transpose(0, 1)
            _add_outer_products(gram, features, batch.target_mask[..., 0].double())
        factors = torch.linalg.cholesky(gram)
        for step in range(horizon):
            if step and len(flipping := windows.where_target_mask_flips(step)):
                for batch, features in _chunks(network, flipping):
                    mask = batch.target_mask.double()
                    _add_outer_products(gram, features, mask[..., step] - mask[..., step - 1])
                factors = torch.linalg.cholesky(gram)
            network.weights[..., step] = torch.cholesky_solve(moments[..., step, None], factors)[..., 0]


def _chunks(network: Regression, windows: Windows) -> Iterator[tuple[Batch, Tensor]]:
    channels, width, _ = network.weights.shape
    for positions in windows.in_order(max(64, FEATURES_PER_CHUNK // (channels * width))):
        batch = windows.cut(positions).batch
        yield batch, network.features(batch).double()


def _add_outer_products(gram: Tensor, features: Tensor, sign: Tensor) -> None:
    """Update the Gram matrix. `sign` [windows, channels] is 1 to add a window, -1 to remove it, else 0."""
    for channel in sign.any(dim=0).nonzero()[:, 0].tolist():
        chosen = sign[:, channel] != 0
        rows = features[chosen, channel]
        gram[channel].addmm_(rows.T, rows * sign[chosen, channel, None])
