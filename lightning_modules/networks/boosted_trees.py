"""Boosted trees that forecast each step of the horizon from a forecaster's usual features."""

import torch
from torch import Tensor
from torch.nn import functional

from metercast.datamodules.batch import WORKDAY, Batch, Dimensions
from metercast.lightning_modules.networks.baselines import Forest
from metercast.lightning_modules.networks.parts import like_day_weights, window_level

DAYS, KEPT_PER_DAY, UNLIKE_SHARE = 14, 0.8, 0.02
MONTH = (4, 5)
"""These calendar features are left out, as a few years of data overfit them."""
ROWS_AT_ONCE = 1024


class BoostedTrees(Forest):
    """The same trees serve every step. They forecast what the load adds to the mean of its like days."""

    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__(dimensions)
        self.dimensions = dimensions

    def forward(self, batch: Batch) -> Tensor:
        rows, usual, spread = self.describe(batch)
        changes = torch.cat([self.mean_of_leaves(some) for some in rows.flatten(0, 2).split(ROWS_AT_ONCE)])
        return usual + spread * changes.view_as(usual)

    def describe(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Return the features as [windows, channels, horizon, features], the like days' mean, and a scale."""
        size, day, future = self.dimensions, self.dimensions.steps_per_day, batch.future_covariates
        load, past = batch.past_load[..., -DAYS * day :], batch.past_covariates[:, -DAYS * day :]
        steps, ages = (torch.arange(count, device=load.device) for count in (size.horizon, DAYS))
        same_time = steps[:, None] % day + (DAYS - 1 - ages) * day  # [horizon, days], the latest first
        is_alike = past[:, same_time, WORKDAY] == future[..., WORKDAY, None]
        weights = like_day_weights(is_alike, ages, KEPT_PER_DAY, UNLIKE_SHARE)
        days, (level, spread) = load[..., same_time], window_level(load)
        usual, week = (days * weights[:, None]).sum(dim=-1), 6 - steps // day % 7
        others = [days[..., 0], days[..., 1], days[:, :, steps, week], days[:, :, steps, week + 7], level]
        others += [days[..., :7].mean(dim=-1), days.median(dim=-1).values, load[..., -1:]]
        lately = [
            load[..., -count:].mean(-1, True) - load[..., : -lag * day][..., -count:].mean(-1, True)
            for count in (1, day)
            for lag in (1, 7)
        ]
        own = [*((other - usual) / spread for other in others), *(change / spread for change in lately)]
        own += [level, spread, steps, batch.series[..., None]]
        shared = [future[..., at] for at in range(size.future_features) if at not in MONTH]
        shared += [past[:, same_time[:, 0], WORKDAY]]
        for at in range(size.calendar_features, size.past_features):
            before = past[..., at]
            if at < size.future_features:
                last_day = functional.avg_pool1d(torch.cat([before[:, -day:], future[..., at]], 1), day, 1)[
                    :, 1:
                ]
                shared += [future[..., at] - (before[:, same_time] * weights).sum(dim=-1), last_day]
                shared += [future[..., at] - before[:, same_time[:, 0]], last_day - last_day[:, :1]]
            else:
                shared += [before[:, -1:], before[:, same_time[:, 0]]]
        columns = [column.float() for column in (*own, *(column[:, None] for column in shared))]
        return torch.stack(torch.broadcast_tensors(*columns), dim=-1), usual, spread
