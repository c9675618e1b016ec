"""A DayNetwork on a Batch: of any step and horizon, with any quantiles."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import DAY_FEATURES, Batch, Dimensions
from metercast.lightning_modules.networks.day_transformer.days import (
    DAYS,
    HOURS,
    IS_HOLIDAY,
    IS_WORKDAY,
    LEVELS,
    NEXT_IS_WORKDAY,
    History,
    Queries,
    days_before,
    in_float32,
)
from metercast.lightning_modules.networks.day_transformer.network import DayNetwork
from metercast.lightning_modules.networks.day_transformer.weeks import WEEK, Weeks, weekdays


class DaysOfWindows(nn.Module):
    thermometers: Tensor | None
    between_levels: Tensor

    def __init__(self, network: DayNetwork, dimensions: Dimensions, levels: Sequence[float]) -> None:
        super().__init__()
        self.days, self.dimensions, self.has_levels = network, dimensions, bool(levels)
        self.register_buffer("thermometers", dimensions.celsius, persistent=False)
        self.register_buffer("between_levels", interpolation([0.5, *levels]), persistent=False)

    def forward(self, batch: Batch, return_mean: bool = False, with_weather: bool = True) -> Tensor:
        """With `return_mean`, the mean is the last output."""
        with in_float32(batch.past_load):
            return self._forecast(batch, return_mean, with_weather)

    def _forecast(self, batch: Batch, return_mean: bool, with_weather: bool) -> Tensor:
        size, weeks = self.dimensions, None
        # The network reads whole days, so it would find more of the last one in a later window.
        if not self.training and batch.horizon % size.steps_per_day == 0:
            weeks = Weeks.of(batch, size.steps_per_day)
        history = self._history(batch.take(weeks.latest) if weeks else batch, with_weather)
        values = self._on_last_days(history, batch.horizon, WEEK if weeks else 1, return_mean)
        values = values[weeks.days_earlier, weeks.of_window] if weeks else values[0]
        return values if values.shape[-1] > 1 else values[..., 0]

    def _on_last_days(self, history: History, horizon: int, days: int, return_mean: bool) -> Tensor:
        """Return [days earlier, windows, channels, horizon, outputs]."""
        size, device = self.dimensions, history.load.device
        leads = -(-horizon // size.steps_per_day)
        last_days = DAYS - 1 - torch.arange(days, device=device)
        queries = torch.arange(days * leads, device=device)
        forecast = self.days(history, Queries(last_days[queries // leads], 1 + queries % leads))
        values = (
            forecast.quantiles.movedim(0, -1) @ self.between_levels
            if self.has_levels
            else forecast.median[..., None]
        )
        if return_mean:
            values = torch.cat([values, forecast.mean[..., None]], dim=-1)
        values = values.unflatten(0, (days, leads)).transpose(1, 2).flatten(2, 3)[:, :, :horizon]
        if not self.training:
            has_readings = history.observed.amax(dim=-1).cumsum(0)[last_days] > 0
            values = torch.where(has_readings[..., None, None], values, torch.nan)
        return values.unflatten(1, (-1, size.channels))

    def _history(self, batch: Batch, with_weather: bool) -> History:
        size, day = self.dimensions, self.dimensions.steps_per_day
        leads = -(-batch.horizon // day)
        load, observed = (
            past[..., -DAYS * day :].flatten(0, 1).unflatten(1, (DAYS, day)).transpose(0, 1).contiguous()
            for past in (batch.past_load.float(), batch.past_mask.float())
        )
        ages = torch.arange(DAYS, -leads, -1, device=load.device)[:, None, None]
        read = (
            ages <= DAYS - WEEK + weekdays(batch)[:, None].expand(-1, size.channels).reshape(-1, 1)
        ).float()
        observed = observed * read[:DAYS]
        hours = torch.arange((DAYS + leads) * HOURS) * day // HOURS - DAYS * day
        given = DAYS * HOURS + sum(hour * day // HOURS < batch.horizon for hour in range(leads * HOURS))
        past = batch.past_covariates[:, -DAYS * day :, : size.future_features]
        past = past if day == HOURS else past[:, hours[: DAYS * HOURS] + DAYS * day]
        features = torch.cat([past, batch.future_covariates[:, hours[DAYS * HOURS : given]]], dim=1).float()
        rest = len(hours) - given
        calendar = [
            features[..., at] if at < size.calendar_features else 0 * features[..., 0] for at in DAY_FEATURES
        ]
        # The last day is filled up from the day before it.
        later = [values[:, -HOURS:][:, :rest] for values in calendar]
        later[IS_WORKDAY], later[IS_HOLIDAY] = later[NEXT_IS_WORKDAY], 0 * later[IS_HOLIDAY]
        whole = [
            torch.cat(parts, dim=1)[:, None].expand(-1, size.channels, -1)
            for parts in zip(calendar, later, strict=True)
        ]
        history = load * observed, observed, torch.stack([_by_day(values) for values in whole])
        if self.thermometers is None or not with_weather:
            return History(*history)
        weights = self.thermometers[batch.series]
        swing = weights[..., :-1] @ features.mT
        change = swing[..., -1:] - swing[..., -HOURS - 1 : -HOURS]
        swing = _by_day(torch.cat([swing, swing[..., -HOURS:][..., :rest] + change], dim=-1))
        # A gap in the weather comes as the day before it, or as the mean, which is 0 here.
        moves = (swing - days_before(swing, 1)).abs().amax(dim=-1, keepdim=True) > 1e-3
        is_known = moves & ((swing == 0).sum(dim=-1, keepdim=True) < 3)
        return History(*history, swing + weights[..., -1:].flatten(0, 1), is_known * read)


def _by_day(values: Tensor) -> Tensor:
    """Turn [windows, channels, hours] into [days, windows and channels, hours of a day]."""
    return values.flatten(0, 1).unflatten(1, (-1, HOURS)).transpose(0, 1)


def interpolation(levels: Sequence[float]) -> Tensor:
    """Return [LEVELS, levels]: straight lines on a normal distribution's scale, beyond the ends too."""
    known = [NormalDist().inv_cdf(level) for level in LEVELS]
    weights = torch.zeros(len(LEVELS), len(levels))
    for column, wanted in enumerate(map(NormalDist().inv_cdf, levels)):
        above = min(max(sum(place < wanted for place in known), 1), len(known) - 1)
        share = (wanted - known[above - 1]) / (known[above] - known[above - 1])
        weights[above - 1, column], weights[above, column] = 1 - share, share
    return weights
