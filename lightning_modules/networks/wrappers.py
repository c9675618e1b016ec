"""Options for any network. Each wraps it, and changes what it sees or adds to what it forecasts."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import (
    ProfileTable,
    starting_at_zero,
    window_level,
    with_some_unseen,
)

COVARIATE_HIDDEN = 16
QUANTILE_HIDDEN = 16
VOLATILITY_DAYS = 7


class WindowNormalised(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Batch) -> Tensor:
        level, spread = window_level(batch.past_load)
        past, target = (batch.past_load - level) / spread, (batch.target - level) / spread
        return self.network(replace(batch, past_load=past, target=target)) * spread + level


class Residual(nn.Module):
    """The network forecasts what a learned term over the lookback and the horizon leaves."""

    def __init__(self, network: nn.Module, dimensions: Dimensions) -> None:
        super().__init__()
        self.network, self.dimensions = network, dimensions

    def term(self, batch: Batch, series: Tensor) -> Tensor:
        """Return the learned term as [windows, channels, lookback + horizon]."""
        raise NotImplementedError

    def forward(self, batch: Batch, **options: bool) -> Tensor:
        size, series = self.dimensions, batch.series
        if size.series <= 1:
            series = torch.zeros_like(series)  # The model has learned nothing else to give an unseen one.
        elif self.training:
            series = with_some_unseen(series, size.series)
        past, future = self.term(batch, series).split([size.lookback, batch.horizon], dim=-1)
        residual = replace(batch, past_load=batch.past_load - past, target=batch.target - future)
        output = self.network(residual, **options)
        return output + (future if output.dim() == future.dim() else future[..., None])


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
            known = batch.past_covariates[..., : size.future_features]
            steps = torch.cat([known, batch.future_covariates], dim=1)
            shift, gain = functional.embedding(series, self.own).chunk(2, dim=-1)
            hidden = (self.input(steps)[:, None] + shift[:, :, None]).relu()
            term = term + (hidden @ (self.effect + gain)[..., None])[..., 0]
        if self.lasting is not None:
            late = self.lasting(batch.past_covariates[:, -self.recent :, size.future_features :])
            margins = size.lookback, batch.horizon - size.horizon
            term = term + functional.pad(late.unflatten(-1, (size.channels, -1)), margins)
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
            steps = (first + torch.arange(self.steps)).clamp(max=horizon - 1)
            now = self._view(replace(batch, **_past_of(now)), steps, lookback)
            forecasts.append(self.network(now))
            now = _advanced(now, forecasts[-1] if forecasts[-1].dim() == 3 else forecasts[-1][..., 0])
        return torch.cat(forecasts, dim=2)[:, :, :horizon]

    @staticmethod
    def _view(batch: Batch, steps: Tensor, lookback: int) -> Batch:
        """Return the batch with only these steps of the horizon."""
        first, slots = int(steps[0]), batch.week_slot
        return replace(
            batch,
            future_covariates=batch.future_covariates[:, steps],
            week_slot=torch.cat([slots[:, first : first + lookback], slots[:, lookback + steps]], dim=1),
            target=batch.target[..., steps],
            target_mask=batch.target_mask[..., steps],
        )


def _past_of(batch: Batch) -> dict[str, Tensor]:
    return {name: getattr(batch, name) for name in ("past_load", "past_mask", "past_covariates")}


def _advanced(batch: Batch, forecast: Tensor) -> Batch:
    """Append the forecast to the load. Covariates that are not known ahead keep their last value."""
    past, future, steps = batch.past_covariates, batch.future_covariates, forecast.shape[-1]
    held = past[:, -1:, future.shape[-1] :].expand(-1, steps, -1)
    return replace(
        batch,
        past_load=torch.cat([batch.past_load, forecast.float()], dim=-1)[..., steps:],
        past_mask=functional.pad(batch.past_mask, (0, steps), value=True)[..., steps:],
        past_covariates=torch.cat([past, torch.cat([future, held], dim=-1)], dim=1)[:, steps:],
    )


def volatility(past: Tensor, day: int) -> Tensor:
    """Return the intervals' unit [windows, channels, 1]: how much the last week changed from day to day."""
    if past.shape[-1] < 3:
        return torch.ones_like(past[..., :1])
    lag = day if past.shape[-1] >= 2 * day else 1
    recent = past[..., -max(VOLATILITY_DAYS * day, 28) - lag :]
    change = (recent[..., lag:] - recent[..., :-lag]).abs().mean(dim=-1, keepdim=True)
    return change + 0.1 * (past - past.mean(dim=-1, keepdim=True)).abs().mean(dim=-1, keepdim=True) + 1e-4


class WithQuantiles(nn.Module):
    """Gives [windows, channels, horizon, 1 + levels]: the forecast, which is the median, then the quantiles.

    It learns the gap between each level and the next one towards the median, so quantiles cannot cross.
    """

    outwards: Tensor

    def __init__(self, network: nn.Module, dimensions: Dimensions, levels: Sequence[float]) -> None:
        super().__init__()
        self.network, self.day = network, dimensions.steps_per_day
        self.covariates = nn.Linear(dimensions.future_features, QUANTILE_HIDDEN)
        self.load = nn.Linear(4, QUANTILE_HIDDEN, bias=False)
        self.steps = nn.Parameter(torch.zeros(dimensions.horizon, QUANTILE_HIDDEN))
        self.gaps = starting_at_zero(nn.Linear(QUANTILE_HIDDEN, len(levels)))
        side = torch.tensor(levels) - 0.5
        between = (side[:, None] * side > 0) & (side[:, None].abs() <= side.abs())
        outwards = between * side.sign() / between.sum(dim=0).max().clamp(min=1)
        self.register_buffer("outwards", outwards, persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        forecast = self.network(batch).float()
        past, centre = batch.past_load, forecast.detach()
        (level, spread), unit = window_level(past), volatility(past, self.day)
        # The last day repeated; with a shorter lookback, all of it.
        last_day = past[..., -self.day :]
        repeated = last_day[..., torch.arange(centre.shape[-1], device=past.device) % last_day.shape[-1]]
        features = [(centre - reference) / spread for reference in (level, repeated, past[..., -1:])]
        features.append((unit / spread).log().expand_as(centre))
        hidden = self.load(torch.stack(features, dim=-1).clamp(-5, 5)) + self.steps
        hidden = functional.silu(hidden + self.covariates(batch.future_covariates)[:, None])
        offsets = functional.softplus(self.gaps(hidden).float()) @ self.outwards * unit[..., None]
        return torch.cat([forecast[..., None], centre[..., None] + offsets], dim=-1)
