"""A DayNetwork on a Batch: of any step and horizon, with any quantiles."""

from collections.abc import Sequence
from contextlib import nullcontext
from statistics import NormalDist

import torch
from torch import Tensor, nn

from datamodules.batch import DAY_FEATURES, Batch, Dimensions
from lightning_modules.networks.day_transformer.days import (
    DAYS,
    HOURS,
    IS_HOLIDAY,
    IS_WORKDAY,
    LEVELS,
    NEXT_IS_WORKDAY,
    History,
    Queries,
    days_before,
)
from lightning_modules.networks.day_transformer.network import DayNetwork


class ForMeans(Batch):
    """Asks for the means in place of the medians."""


class DaysOfWindows(nn.Module):
    thermometers: Tensor | None
    between_levels: Tensor

    def __init__(self, network: DayNetwork, dimensions: Dimensions, levels: Sequence[float]) -> None:
        super().__init__()
        self.days, self.dimensions, self.has_levels = network, dimensions, bool(levels)
        self.leads = -(-dimensions.horizon // dimensions.steps_per_day)
        self.register_buffer("thermometers", dimensions.celsius, persistent=False)
        self.register_buffer("between_levels", _interpolation([0.5, *levels]), persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        """Always in float32: the simple forecasts are small differences of large sums."""
        device = batch.past_load.device.type
        is_mixed = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        with torch.autocast(device, enabled=False) if is_mixed else nullcontext():
            return self._forecast(batch)

    def _forecast(self, batch: Batch) -> Tensor:
        size, device = self.dimensions, batch.past_load.device
        leads = 1 + torch.arange(self.leads, device=device)
        outlook = self.days(self._history(batch), Queries(torch.full_like(leads, DAYS - 1), leads))
        if isinstance(batch, ForMeans) or not self.has_levels:
            values = (outlook.mean if isinstance(batch, ForMeans) else outlook.median)[..., None]
        else:
            values = outlook.quantiles.movedim(0, -1) @ self.between_levels
        values = values.transpose(0, 1).flatten(1, 2)[:, : size.horizon].unflatten(0, (-1, size.channels))
        return values if values.shape[-1] > 1 else values[..., 0]

    def _history(self, batch: Batch) -> History:
        size, day = self.dimensions, self.dimensions.steps_per_day
        load, observed = (
            past[..., -DAYS * day :].flatten(0, 1).unflatten(1, (DAYS, day)).transpose(0, 1).contiguous()
            for past in (batch.past_load.float(), batch.past_mask.float())
        )
        hours = torch.arange((DAYS + self.leads) * HOURS) * day // HOURS - DAYS * day
        given = DAYS * HOURS + sum(hour * day // HOURS < size.horizon for hour in range(self.leads * HOURS))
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
        if self.thermometers is None:
            return History(*history)
        weights = self.thermometers[batch.series]
        swing = weights[..., :-1] @ features.mT
        change = swing[..., -1:] - swing[..., -HOURS - 1 : -HOURS]
        swing = _by_day(torch.cat([swing, swing[..., -HOURS:][..., :rest] + change], dim=-1))
        # A gap in the weather comes as the day before it, or as the mean, which is 0 here.
        moves = (swing - days_before(swing, 1)).abs().amax(dim=-1, keepdim=True) > 1e-3
        is_known = moves & ((swing == 0).sum(dim=-1, keepdim=True) < 3)
        return History(*history, swing + weights[..., -1:].flatten(0, 1), is_known.float())


def _by_day(values: Tensor) -> Tensor:
    """Turn [windows, channels, hours] into [days, windows and channels, hours of a day]."""
    return values.flatten(0, 1).unflatten(1, (-1, HOURS)).transpose(0, 1)


def _interpolation(levels: Sequence[float]) -> Tensor:
    """Return [LEVELS, levels]: straight lines on a normal distribution's scale, beyond the ends too."""
    known = [NormalDist().inv_cdf(level) for level in LEVELS]
    weights = torch.zeros(len(LEVELS), len(levels))
    for column, wanted in enumerate(map(NormalDist().inv_cdf, levels)):
        above = min(max(sum(place < wanted for place in known), 1), len(known) - 1)
        share = (wanted - known[above - 1]) / (known[above] - known[above - 1])
        weights[above - 1, column], weights[above, column] = 1 - share, share
    return weights
