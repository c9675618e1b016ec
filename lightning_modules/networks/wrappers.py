"""Options for any network. Each wraps it, changes what it sees, and changes its forecast back."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.parts import ProfileTable, starting_at_zero, window_level, with_some_unseen

COVARIATE_HIDDEN = 16


class WindowNormalised(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Batch) -> Tensor:
        level, spread = window_level(batch.past_load)
        seen = replace(
            batch, past_load=(batch.past_load - level) / spread, target=(batch.target - level) / spread
        )
        return self.network(seen) * spread + level


class Residual(nn.Module):
    """The network forecasts what a learned term over the lookback and the horizon leaves."""

    def __init__(self, network: nn.Module, dimensions: Dimensions) -> None:
        super().__init__()
        self.network, self.dimensions = network, dimensions

    def term(self, batch: Batch, series: Tensor) -> Tensor:
        """[windows, channels, lookback + horizon]"""
        raise NotImplementedError

    def forward(self, batch: Batch) -> Tensor:
        size = self.dimensions
        series = (
            with_some_unseen(batch.series, size.series) if self.training and size.series > 1 else batch.series
        )
        # A model of one series has learned nothing else to give an unseen one.
        series = series if size.series > 1 else torch.zeros_like(series)
        past, future = self.term(batch, series).split([size.lookback, size.horizon], dim=-1)
        return (
            self.network(replace(batch, past_load=batch.past_load - past, target=batch.target - future))
            + future
        )


class WithWeeklyProfile(Residual):
    def __init__(self, network: nn.Module, dimensions: Dimensions) -> None:
        super().__init__(network, dimensions)
        self.profile = ProfileTable(dimensions.series, dimensions.steps_per_day)

    def term(self, batch: Batch, series: Tensor) -> Tensor:
        return self.profile(series, batch.week_slot)


class WithCovariates(Residual):
    """The shared path for covariates that a network does not read itself.

    Those known ahead have an effect at each step, which depends on the series and the calendar. The last day
    of the others, if it is to `read_past`, acts on the horizon.
    """

    def __init__(self, network: nn.Module, dimensions: Dimensions, read_past: bool) -> None:
        super().__init__(network, dimensions)
        self.recent = min(dimensions.lookback, dimensions.steps_per_day)
        self.effect = self.lasting = None
        if dimensions.future_features > dimensions.calendar_features:
            self.input = nn.Linear(dimensions.future_features, COVARIATE_HIDDEN)
            self.own = nn.Parameter(torch.zeros(dimensions.series + 1, 2 * COVARIATE_HIDDEN))
            self.effect = nn.Parameter(torch.zeros(COVARIATE_HIDDEN))
        if read_past and (late := dimensions.past_features - dimensions.future_features):
            self.lasting = nn.Sequential(
                nn.Flatten(),
                nn.Linear(self.recent * late, 2 * COVARIATE_HIDDEN),
                nn.GELU(),
                starting_at_zero(nn.Linear(2 * COVARIATE_HIDDEN, dimensions.channels * dimensions.horizon)),
            )

    def term(self, batch: Batch, series: Tensor) -> Tensor:
        size, term = self.dimensions, torch.zeros_like(batch.week_slot[:, None], dtype=batch.past_load.dtype)
        if self.effect is not None:
            steps = torch.cat(
                [batch.past_covariates[..., : size.future_features], batch.future_covariates], dim=1
            )
            shift, gain = functional.embedding(series, self.own).chunk(2, dim=-1)
            hidden = (self.input(steps)[:, None] + shift[:, :, None]).relu()
            term = term + (hidden @ (self.effect + gain)[..., None])[..., 0]
        if self.lasting is not None:
            late = self.lasting(batch.past_covariates[:, -self.recent :, size.future_features :])
            term = term + functional.pad(late.unflatten(-1, (size.channels, -1)), (size.lookback, 0))
        return term


class Iterated(nn.Module):
    """A network for a few `steps`, which is trained on those and then run on its own forecasts."""

    def __init__(self, network: nn.Module, steps: int) -> None:
        super().__init__()
        self.network, self.steps = network, steps

    def forward(self, batch: Batch) -> Tensor:
        lookback, horizon = batch.past_load.shape[-1], batch.future_covariates.shape[1]
        if self.training:
            return self.network(self._view(batch, torch.arange(self.steps), lookback))
        forecasts, now = [], batch
        for first in range(0, horizon, self.steps):
            now = self._view(
                replace(batch, **_past_of(now)),
                (first + torch.arange(self.steps)).clamp(max=horizon - 1),
                lookback,
            )
            forecasts.append(self.network(now))
            now = _advanced(now, forecasts[-1] if forecasts[-1].dim() == 3 else forecasts[-1][..., 0])
        return torch.cat(forecasts, dim=2)[:, :, :horizon]

    @staticmethod
    def _view(batch: Batch, steps: Tensor, lookback: int) -> Batch:
        """With only these steps of the horizon."""
        first = int(steps[0])
        return replace(
            batch,
            future_covariates=batch.future_covariates[:, steps],
            week_slot=torch.cat(
                [batch.week_slot[:, first : first + lookback], batch.week_slot[:, lookback + steps]], dim=1
            ),
            target=batch.target[..., steps],
            target_mask=batch.target_mask[..., steps],
        )


def _past_of(batch: Batch) -> dict[str, Tensor]:
    return {name: getattr(batch, name) for name in ("past_load", "past_mask", "past_covariates")}


def _advanced(batch: Batch, forecast: Tensor) -> Batch:
    """With the forecast as the latest load. Covariates that are not known ahead keep their last value."""
    past, future, steps = batch.past_covariates, batch.future_covariates, forecast.shape[-1]
    held = past[:, -1:, future.shape[-1] :].expand(-1, steps, -1)
    return replace(
        batch,
        past_load=torch.cat([batch.past_load, forecast.float()], dim=-1)[..., steps:],
        past_mask=functional.pad(batch.past_mask, (0, steps), value=True)[..., steps:],
        past_covariates=torch.cat([past, torch.cat([future, held], dim=-1)], dim=1)[:, steps:],
    )
