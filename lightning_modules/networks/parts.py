"""Parts that several networks share. A sequence is [windows, steps, features], with the load first."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import PROFILE_DAYS, Batch

SMALLEST_DEVIATION = 0.1
"""A window's least deviation, in those of its series: a flat lookback must not blow its noise up."""
PROFILE_GAIN = 1.5
"""Each entry of the profile is rarely seen, so it gets larger steps than the other weights."""
MOST_TABLES_AT_ONCE = 2048
"""About a scoring batch. Beyond it, a table per window is less work than one per series."""
UNSEEN_SHARE = 0.05
"""The share of training windows shown as an unseen series, which teaches the fallback for those."""


class ProfileTable(nn.Module):
    """A shared table over the local week plus one per series. A holiday is a Sunday plus a correction."""

    def __init__(self, series: int, steps_per_day: int) -> None:
        super().__init__()
        self.day = steps_per_day
        self.shared = nn.Parameter(torch.zeros(PROFILE_DAYS * steps_per_day))
        self.own = nn.Parameter(torch.zeros(series + 1, PROFILE_DAYS * steps_per_day))

    def forward(self, series: Tensor, week_slot: Tensor) -> Tensor:
        if len(self.own) <= MOST_TABLES_AT_ONCE:
            table = functional.embedding(series, self._completed(self.own))  # [windows, channels, slots]
        else:
            table = self._completed(functional.embedding(series, self.own))
        return table.gather(-1, week_slot.long()[:, None].expand(-1, series.shape[1], -1))

    def _completed(self, own: Tensor) -> Tensor:
        week, holiday = (PROFILE_GAIN * (own + self.shared)).split([7 * self.day, self.day], dim=-1)
        return torch.cat([week, holiday + week[..., -self.day :]], dim=-1)


class BatchNorm(nn.BatchNorm1d):
    """Normalises [..., width]. A batch of one value has no deviation, so it uses the running one."""

    def forward(self, values: Tensor) -> Tensor:
        rows = values.flatten(0, -2)
        training = self.training and len(rows) > 1
        normed = functional.batch_norm(
            rows, self.running_mean, self.running_var, self.weight, self.bias, training
        )
        return normed.view_as(values)


def recur(layers: nn.Module, steps: Tensor, state: tuple[Tensor, Tensor] | None = None) -> Any:
    """Run recurrent layers in float32, as not every CPU has a kernel for an LSTM in bfloat16."""
    with torch.autocast("cpu", enabled=False):
        return layers(steps.float(), state and tuple(part.float() for part in state))


def window_level(past: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the deviation of each window."""
    level = past.mean(dim=-1, keepdim=True)
    variance = torch.linalg.vector_norm(past - level, dim=-1, keepdim=True).square() / past.shape[-1]
    return level, (variance + SMALLEST_DEVIATION**2).sqrt()


def like_day_weights(is_alike: Tensor, ages: Tensor, kept_per_day: float, unlike_share: float) -> Tensor:
    """Return weights over the last dimension's days: for days of the wanted kind, and more for recent ones.

    Other days keep a small share, so that a lookback without a like day still gives a forecast.
    """
    weights = (is_alike + unlike_share) * kept_per_day**ages
    return weights / weights.sum(dim=-1, keepdim=True)


def with_some_unseen(series: Tensor, count: int) -> Tensor:
    return series.masked_fill(torch.rand(series.shape, device=series.device) < UNSEEN_SHARE, count)


def starting_at_zero(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


@dataclass(frozen=True)
class Decoding:
    """What a decoder reads when it forecasts step by step."""

    teacher_forcing: bool
    """In training, the true load of the step before, and not its own forecast of that."""
    future_calendar: bool
    """The calendar and covariates of the step to forecast, and not those of the step before."""

    def contexts(self, batch: Batch) -> Tensor:
        """Return [windows, horizon, future_features]."""
        future = batch.future_covariates
        if self.future_calendar:
            return future
        return torch.cat([batch.past_covariates[:, -1:, : future.shape[-1]], future[:, :-1]], dim=1)


def true_loads(batch: Batch) -> Tensor:
    """Return the target, with the latest reading in each gap."""
    load = torch.cat([batch.past_load[..., -1:], batch.target], dim=-1)
    steps = torch.arange(1, load.shape[-1], device=load.device)
    return load.gather(-1, (steps * batch.target_mask).cummax(dim=-1).values)


def past_steps(batch: Batch, columns: slice = slice(None)) -> Tensor:
    """Return the lookback as a sequence of the load and these columns of the past covariates."""
    return torch.cat([batch.past_load.transpose(1, 2), batch.past_covariates[..., columns]], dim=-1)


def decoder_covariates(batch: Batch, start: int) -> Tensor:
    """Return the calendar and the covariates known ahead, from `start` steps before the origin."""
    past, future = batch.past_covariates, batch.future_covariates
    return torch.cat([past[:, past.shape[1] - start :, : future.shape[-1]], future], dim=1)


def decoder_steps(batch: Batch, start: int) -> Tensor:
    """Return the last `start` steps, then the horizon with a load of zero, to be forecast all at once."""
    load = batch.past_load[..., batch.past_load.shape[-1] - start :]
    load = functional.pad(load, (0, batch.future_covariates.shape[1]))
    return torch.cat([load.transpose(1, 2), decoder_covariates(batch, start)], dim=-1)


class ByteDropout(nn.Module):
    """Dropout that is cheap on a CPU, where drawing a float per element costs more than the matrix products.

    One 64-bit draw decides eight elements, so the rate is rounded to a multiple of 1/256.
    """

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.set_rate(rate)

    def set_rate(self, rate: float) -> None:
        self.dropped_of_256 = min(round(rate * 256), 255)

    def forward(self, values: Tensor) -> Tensor:
        if not self.training or not self.dropped_of_256:
            return values
        if values.device.type != "cpu":
            return functional.dropout(values, self.dropped_of_256 / 256)
        words = torch.empty((values.numel() + 7) // 8, dtype=torch.int64).random_(-(2**63), None)
        noise = words.view(torch.uint8)[: values.numel()].view(values.shape).to(values.dtype)
        return values * noise.ge_(self.dropped_of_256).mul_(256 / (256 - self.dropped_of_256))


def moving_average(values: Tensor, kernel: int) -> Tensor:
    """Return the centred average along the steps. The ends are repeated, so that it keeps the length."""
    before = values[:, :1].expand(-1, kernel // 2, -1)
    after = values[:, -1:].expand(-1, (kernel - 1) // 2, -1)
    # By running sums, which cost the same for any kernel.
    sums = torch.cat([torch.zeros_like(values[:, :1]), before, values, after], dim=1).float().cumsum(dim=1)
    return (sums[:, kernel:] - sums[:, :-kernel]) / kernel


class Decomposition(nn.Module):
    """Autoformer's decomposition with one kernel; with several, FEDformer's mixture, gated by each value."""

    def __init__(self, kernels: Sequence[int]) -> None:
        super().__init__()
        self.kernels = tuple(kernels)
        self.gate = nn.Linear(1, len(kernels)) if len(kernels) > 1 else None

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split [windows, steps, width] into the seasonal part and the trend."""
        if self.gate is None:
            trend = moving_average(values, self.kernels[0])
        else:
            averages = torch.stack([moving_average(values, kernel) for kernel in self.kernels])
            scores = self.gate.weight.view(-1, 1, 1, 1) * values + self.gate.bias.view(-1, 1, 1, 1)
            trend = (scores.softmax(dim=0) * averages).sum(dim=0)
        return values - trend, trend
