"""When forecasts are made, and which steps each is for."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.panel.gaps import any_within
from metercast.datamodules.panel.timegrid import DAY, HOUR, MINUTE, TimeGrid, parse_duration
from metercast.datamodules.settings import DataSettings


@dataclass(frozen=True)
class Schedule:
    """Forecasts in the order of time. Each is cut from what a network gives from its cutoff on."""

    origins: np.ndarray
    """The first step of each forecast."""
    cutoffs: np.ndarray
    """The first step whose reading each forecast does not have."""
    lengths: np.ndarray
    horizon: int
    """The greatest length that a forecast can have."""

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Schedule":
        return Schedule(self.origins[chosen], self.cutoffs[chosen], self.lengths[chosen], self.horizon)

    def at(self, cutoffs: Tensor) -> "Schedule":
        return self[self.cutoffs.searchsorted(cutoffs.numpy())]

    def by_time_of_day(self, day: int) -> np.ndarray:
        """Return the order in which forecasts that are whole days apart follow each other."""
        return np.argsort(self.cutoffs % day, kind="stable")

    def has_readings(self, observed: np.ndarray, _: np.ndarray) -> np.ndarray:
        return any_within(observed, self.origins, 0, self.lengths)

    def trim(self, values: Tensor) -> Tensor:
        """Cut [forecasts, channels, steps from the cutoff, ...] to `horizon` steps from the origin."""
        leads = self.origins - self.cutoffs
        if (leads == leads[0]).all() and leads[0] + self.horizon <= values.shape[2]:
            return values[:, :, leads[0] : leads[0] + self.horizon]
        steps = torch.from_numpy(leads[:, None] + np.arange(self.horizon)).clamp(max=values.shape[2] - 1)
        return values.movedim(2, 1)[torch.arange(len(self))[:, None], steps].movedim(1, 2)

    @property
    def wanted(self) -> Tensor:
        """The steps that belong to each forecast, as bool [forecasts, 1, horizon]."""
        return torch.from_numpy(np.arange(self.horizon) < self.lengths[:, None, None])


@dataclass(frozen=True)
class Timing:
    grid: TimeGrid
    steps: int
    """The length of a forecast where there is no issue time."""
    delay: pd.Timedelta
    issue_time: pd.Timedelta | None
    """How long after local midnight forecasts are issued."""
    days_ahead: int

    @classmethod
    def of(cls, settings: DataSettings, grid: TimeGrid) -> "Timing":
        delay = parse_duration(settings.delay, Setting("data.delay")) if settings.delay else pd.Timedelta(0)
        issue_time = _parse_clock(settings.issue_time) if settings.issue_time else None
        return cls(grid, settings.horizon_steps(grid.steps_per_day), delay, issue_time, settings.days_ahead)

    @property
    def delay_steps(self) -> int:
        return math.ceil(self.delay / self.grid.resolution)

    @property
    def origins_per_week(self) -> int:
        return self.grid.steps_per_week if self.issue_time is None else 7

    @property
    def horizon(self) -> int:
        """The steps of the longest forecast."""
        return self.steps if self.issue_time is None else math.ceil(self._longest / self.grid.resolution)

    @property
    def span(self) -> int:
        """The steps from a cutoff that a network must forecast."""
        if self.issue_time is None:
            return self.delay_steps + self.steps
        resolution, clock = self.grid.resolution, self.grid.clock(np.zeros(1, int))[0]
        off_the_grid = (clock - clock.normalize()) % resolution or self._longest % DAY % resolution
        longest = DAY - self.issue_time + self.delay + self._longest
        return math.ceil(longest / resolution) + bool(off_the_grid)

    def within(self, steps: range, skip: int = 0) -> Schedule:
        """Return all forecasts that lie wholly in these steps, along with a lookback of `skip` steps."""
        if self.issue_time is None:
            schedule = self._from_origins(np.arange(steps.start, steps.stop))
        else:
            first, last = self.grid.clock(np.array([steps.start, steps.stop])).normalize()
            schedule = self.for_days(pd.date_range(first, last))
        ends = schedule.origins + schedule.lengths
        fits = (schedule.origins >= steps.start) & (ends <= steps.stop) & (schedule.lengths > 0)
        return schedule[fits & (schedule.cutoffs >= steps.start + skip) if skip else fits]

    def from_origin(self, origin: int) -> Schedule:
        return self._from_origins(np.array([origin]))

    def for_days(self, days: pd.DatetimeIndex) -> Schedule:
        """Return a forecast from each local day on. Without an issue time it is made at the day's start."""
        bounds = days, days + self.days_ahead * DAY
        origins, ends = (-(-self._since_start(day) // self.grid.resolution) for day in bounds)
        origins, ends = np.asarray(origins), np.asarray(ends)
        if self.issue_time is None:
            lengths = np.minimum(ends - origins, self.steps)
            return Schedule(origins, origins - self.delay_steps, lengths, self.steps)
        cutoffs = (self._since_start(days - DAY + self.issue_time) - self.delay) // self.grid.resolution
        return Schedule(origins, np.asarray(cutoffs), ends - origins, self.horizon)

    def day_after(self, steps: int) -> pd.Timestamp:
        """Return the day to forecast from data of this length: the one that they were exported for."""
        assert self.issue_time is not None
        last, end = self.grid.clock(np.array([steps - 1, steps]))
        return max(last + self.delay, end + self.delay - self.issue_time).normalize() + DAY

    def _from_origins(self, origins: np.ndarray) -> Schedule:
        return Schedule(origins, origins - self.delay_steps, np.full_like(origins, self.steps), self.steps)

    @property
    def _longest(self) -> pd.Timedelta:
        changes = self.grid.timezone and not self.grid.timezone.startswith("UTC")
        return self.days_ahead * DAY + (HOUR if changes else pd.Timedelta(0))

    def _since_start(self, clocks: pd.DatetimeIndex) -> pd.TimedeltaIndex:
        """Return the time since step 0. A doubled clock time is its first, and a skipped one moves on."""
        if self.grid.timezone:
            clocks = clocks.tz_localize(self.grid.timezone, np.ones(len(clocks), bool), "shift_forward")
            clocks = clocks.tz_convert(None)
        return clocks - self.grid.start


def _parse_clock(text: str) -> pd.Timedelta:
    written = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?", text.strip())
    if not written:
        raise InputError(
            Message("{data.issue_time} '{text}' is not a time of day. Write it like 10:00.", text=text)
        )
    return int(written[1]) * HOUR + int(written[2]) * MINUTE
