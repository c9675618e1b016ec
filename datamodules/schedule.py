"""When forecasts are made, and which steps each is for."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.errors import InputError
from datamodules.settings import DataSettings
from datamodules.timegrid import DAY, HOUR, MINUTE, TimeGrid, parse_duration
from datamodules.window_index import any_within


@dataclass(frozen=True)
class Schedule:
    """Forecasts in the order of time. Each is cut from what a network gives from its cutoff on."""

    origins: np.ndarray
    """The first step of each forecast."""
    cutoffs: np.ndarray
    """The first step whose reading it does not have."""
    lengths: np.ndarray
    horizon: int
    """The greatest length that any can have."""

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Schedule":
        return Schedule(self.origins[chosen], self.cutoffs[chosen], self.lengths[chosen], self.horizon)

    def at(self, cutoffs: Tensor) -> "Schedule":
        return self[self.cutoffs.searchsorted(cutoffs.numpy())]

    def has_readings(self, observed: np.ndarray, _: np.ndarray) -> np.ndarray:
        return any_within(observed, self.origins, 0, self.lengths)

    def trim(self, values: Tensor) -> Tensor:
        """[forecasts, channels, steps from the cutoff, ...] to `horizon` steps from the origin."""
        leads = self.origins - self.cutoffs
        if (leads == leads[0]).all() and leads[0] + self.horizon <= values.shape[2]:
            return values[:, :, leads[0] : leads[0] + self.horizon]
        steps = torch.from_numpy(leads[:, None] + np.arange(self.horizon)).clamp(max=values.shape[2] - 1)
        return values.movedim(2, 1)[torch.arange(len(self))[:, None], steps].movedim(1, 2)

    @property
    def wanted(self) -> Tensor:
        """bool [forecasts, 1, horizon]: the steps that belong to each."""
        return torch.from_numpy(np.arange(self.horizon) < self.lengths[:, None, None])


@dataclass(frozen=True)
class Timing:
    grid: TimeGrid
    steps: int
    """Of a forecast, without an issue time."""
    delay: pd.Timedelta
    issue_time: pd.Timedelta | None
    """After local midnight."""

    @classmethod
    def of(cls, settings: DataSettings, grid: TimeGrid) -> "Timing":
        delay = parse_duration(settings.delay, "--data.delay") if settings.delay else pd.Timedelta(0)
        issue_time = _parse_clock(settings.issue_time) if settings.issue_time else None
        return cls(grid, settings.horizon or grid.steps_per_day, delay, issue_time)

    @property
    def delay_steps(self) -> int:
        return math.ceil(self.delay / self.grid.resolution)

    @property
    def origins_per_week(self) -> int:
        return self.grid.steps_per_week if self.issue_time is None else 7

    @property
    def horizon(self) -> int:
        """The steps of the longest forecast."""
        return self.steps if self.issue_time is None else math.ceil(self._longest_day / self.grid.resolution)

    @property
    def span(self) -> int:
        """The steps from a cutoff that a network must forecast."""
        if self.issue_time is None:
            return self.delay_steps + self.steps
        resolution, clock = self.grid.resolution, self.grid.clock(np.zeros(1, int))[0]
        off_the_grid = (clock - clock.normalize()) % resolution or (self._longest_day - DAY) % resolution
        return math.ceil((DAY - self.issue_time + self.delay + self._longest_day) / resolution) + bool(
            off_the_grid
        )

    def within(self, steps: range, skip: int = 0) -> Schedule:
        """All forecasts that lie wholly in these steps. With `skip`, so must that long a lookback."""
        if self.issue_time is None:
            every = self._from_origins(np.arange(steps.start, steps.stop))
        else:
            first, last = self.grid.clock(np.array([steps.start, steps.stop])).normalize()
            every = self.for_days(pd.date_range(first, last))
        fits = (
            (every.origins >= steps.start)
            & (every.origins + every.lengths <= steps.stop)
            & (every.lengths > 0)
        )
        return every[fits & (every.cutoffs >= steps.start + skip) if skip else fits]

    def from_origin(self, origin: int) -> Schedule:
        return self._from_origins(np.array([origin]))

    def for_days(self, days: pd.DatetimeIndex) -> Schedule:
        """A forecast for each local day. Without an issue time it is made at the day's start."""
        origins, ends = (-(-self._since_start(each) // self.grid.resolution) for each in (days, days + DAY))
        origins, ends = np.asarray(origins), np.asarray(ends)
        if self.issue_time is None:
            return Schedule(
                origins, origins - self.delay_steps, np.minimum(ends - origins, self.steps), self.steps
            )
        cutoffs = (self._since_start(days - DAY + self.issue_time) - self.delay) // self.grid.resolution
        return Schedule(origins, np.asarray(cutoffs), ends - origins, self.horizon)

    def day_after(self, steps: int) -> pd.Timestamp:
        """The day that data of this length were exported for."""
        assert self.issue_time is not None
        last, end = self.grid.clock(np.array([steps - 1, steps]))
        return max(last + self.delay, end + self.delay - self.issue_time).normalize() + DAY

    def _from_origins(self, origins: np.ndarray) -> Schedule:
        return Schedule(origins, origins - self.delay_steps, np.full_like(origins, self.steps), self.steps)

    @property
    def _longest_day(self) -> pd.Timedelta:
        changes = self.grid.timezone and not self.grid.timezone.startswith("UTC")
        return DAY + HOUR if changes else DAY

    def _since_start(self, clocks: pd.DatetimeIndex) -> pd.TimedeltaIndex:
        """Of a doubled time the first counts, and a skipped one moves on."""
        if self.grid.timezone:
            clocks = clocks.tz_localize(self.grid.timezone, np.ones(len(clocks), bool), "shift_forward")
            clocks = clocks.tz_convert(None)
        return clocks - self.grid.start


def _parse_clock(text: str) -> pd.Timedelta:
    written = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?", text.strip())
    if not written:
        raise InputError(f"--data.issue_time '{text}' is not a time of day. Write it like 10:00.")
    return int(written[1]) * HOUR + int(written[2]) * MINUTE
