"""The contract between the data and every network. Needs only torch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

import torch
from torch import Tensor

# Columns of the calendar, which leads both covariate tensors.
TIME_OF_WEEK = slice(0, 4)
WEEKDAY_SINE, WEEKDAY_COSINE = 2, 3
WORKDAY = 6
DAY_FEATURES = [0, 1, 6, 7, 8, 10]
"""The clock's sine and cosine, workday, holiday, next day a workday, and Christmas if there are 11."""
PROFILE_DAYS = 8


class RegressionRow(IntEnum):
    """The rows of `Batch.regression`. Forecasts, effects and errors are in the load's own unit."""

    FORECAST = 0
    WEATHER = 1
    """What the covariates add, over those of the last days."""
    SPECIAL = 2
    """What a holiday or another named day adds."""
    LAST_SPECIAL = 3
    """The same for the last known day."""
    LAST_ERROR = 4
    BIAS = 5
    LATEST_ERROR = 6
    RECENT_ERROR = 7
    TYPICAL_ERROR = 8
    """The mean absolute errors at this lead: of the last days, of the last weeks, and of the whole fit."""
    BASELINE_ERROR = 9
    """That of a forecast without the covariates and the last hours."""
    WEATHER_ERROR = 10
    """The root mean square of what the errors of issued covariates have done to recent forecasts."""
    NEW_DAY = 11
    """About 1 on a named day that the meter has not shown before."""
    NEW_WEATHER = 12
    """By how many deviations a covariate lies outside what the meter has known."""
    LAST_READ = 13
    """The share of the last day that has readings. Its last hour counts half."""
    DAYS = 14
    """The days of readings that were learned from. 0 where there is no regression."""
    SPECIAL_ERROR = 15
    """The mean absolute error of the whole fit on special days, each weighed by its effect."""


EXPLAINED_DAYS = 56
"""The days before the origin in `Batch.explained`."""


@dataclass(frozen=True)
class InputSpec:
    """What a model reads for data of one step size, and in what portions. The defaults suit any module."""

    history: int = 1
    """The fewest steps of load to read, even if the lookback is shorter."""
    covariates: int | None = None
    """The most steps of the past covariates to read, which are the bulk of a batch."""
    calendar: int | None = None
    """The same limit, but only for data without covariates."""
    contextual_features: bool = False
    """Whether to read L'Heureux et al.'s features in place of the calendar."""
    batch_size: int = 256
    """The single-series windows per training step, where the user gives no number."""
    validation_share: float = 1
    """The share of the usual validation windows that a slow model is checked on."""
    scoring_batches: float = 4
    """How many training batches' windows the network takes at once without gradients."""
    temperature: tuple[str, ...] | None = None
    """Ask for `Dimensions.celsius`: of these covariates, or of those named as temperatures if it is empty."""
    shares_days: bool = False
    """Whether scoring should put windows that are whole days apart side by side. See `Batch.positions`."""
    long_memory: bool = False
    """Ask for `Batch.regression`, which reads up to three years and every covariate that is known ahead."""
    longest_span: int = 0
    """The steps that its networks can forecast, even if they were trained for fewer."""
    needs_horizon_covariates: bool = True
    """False for a model that has its own way of forecasting where the weather of the horizon is unknown."""
    wants_repairs: bool = True
    """Whether screening may follow steps in level and replace odd last readings. A baseline rule says no."""

    def steps(self, lookback: int, has_covariates: bool) -> tuple[int, int]:
        """Return how many steps of past load and of past covariates are read."""
        load = max(lookback, self.history)
        return load, min(load, (None if has_covariates else self.calendar) or self.covariates or load)


@dataclass(frozen=True)
class Dimensions:
    """The sizes that one network is built for."""

    lookback: int
    horizon: int
    steps_per_day: int
    series: int
    """The number of series that the network is trained on."""
    channels: int
    """Series per window: all of them in the multivariate layout, else 1."""
    calendar_features: int
    past_features: int
    """The width of `past_covariates`: the calendar, the covariates known ahead, then the others."""
    future_features: int
    """The width of `future_covariates`: the calendar and the covariates known ahead."""
    celsius: Tensor | None = field(default=None, compare=False, repr=False)
    """[series + 1, future_features + 1]: the weights and the constant that make each series' temperature."""


@dataclass(frozen=True)
class Batch:
    """Standardised windows. Gaps in the inputs are filled from before the origin; masks mark readings."""

    past_load: Tensor
    """[windows, channels, lookback]"""
    past_mask: Tensor
    """bool [windows, channels, lookback]"""
    past_covariates: Tensor
    """[windows, lookback, past_features], or only the last `InputSpec.covariates` steps."""
    future_covariates: Tensor
    """[windows, horizon, future_features]"""
    week_slot: Tensor
    """int32 [windows, lookback + horizon]: the step of the local week, with holidays as an eighth day."""
    series: Tensor
    """int64 [windows, channels]: the index within the model's group; `Dimensions.series` if unseen."""
    target: Tensor
    """[windows, channels, horizon], 0 where masked."""
    target_mask: Tensor
    """bool [windows, channels, horizon]"""
    offset: Tensor
    scale: Tensor
    """[windows, channels, 1] each: load = standardised * scale + offset."""
    positions: Tensor | None = None
    """int64 [windows]. If two differ by less than a lookback, their windows are that many steps apart in the
    same series, and agree wherever they overlap."""
    regression: Tensor | None = None
    """[windows, channels, RegressionRow, hours ahead]: a forecast from each meter's own years. It is None in
    training, and where no window has enough history."""
    explained: Tensor | None = None
    """[windows, channels, hours of EXPLAINED_DAYS and ahead]: what that regression puts down to special days
    and covariates."""

    @property
    def horizon(self) -> int:
        """More than `Dimensions.horizon` only as far as `InputSpec.longest_span` allows."""
        return self.future_covariates.shape[1]

    @property
    def tensors(self) -> dict[str, Tensor]:
        return {name: tensor for name, tensor in vars(self).items() if tensor is not None}

    def __getitem__(self, windows: slice | Tensor) -> Self:
        return self._changed(lambda tensor: tensor[windows])

    def take(self, windows: Tensor) -> Self:
        """Return the windows at these positions, far faster than indexing would."""
        return self._changed(lambda tensor: tensor.index_select(0, windows))

    def in_parts(self, count: int) -> Self:
        """Return the Batch with a first dimension for `count` equal runs of windows."""
        return self._changed(lambda tensor: tensor.unflatten(0, (count, -1)))

    def to(self, device: torch.device) -> Self:
        return self._changed(lambda tensor: tensor.to(device))

    def _changed(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(**{name: change(tensor) for name, tensor in self.tensors.items()})
