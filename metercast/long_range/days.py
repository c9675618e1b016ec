"""The time around one origin as local days, and the calendar's part of the regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from metercast.datamodules.panel.days_off import holiday_calendar, named_days
from metercast.datamodules.panel.timegrid import TimeGrid

YEAR = 365.25
FORTNIGHTS = 26
HARMONICS, WORKDAY_HARMONICS = 3, 2
SHARE_OF_WORKDAYS = 0.7
AROUND_NEW_YEAR = (-9, -7, -4, -2, 2, 5)
"""The working days around each of these days from 1 January have an effect of their own."""


@dataclass(frozen=True)
class DayLayout:
    """Consecutive steps, laid out as [local days, steps of a day]."""

    steps: range
    dates: np.ndarray
    """datetime64[D] for each day."""
    cells: np.ndarray
    """Each step's position in the flattened layout. The two passes of a doubled hour share theirs."""
    width: int

    @classmethod
    def of(cls, grid: TimeGrid, steps: range) -> "DayLayout":
        clock = grid.clock(np.arange(steps.start, steps.stop)).to_numpy()
        if grid.steps_per_day == 1:  # Summer time must not move a day's one reading over midnight.
            clock = clock[0] + np.timedelta64(1, "h") + np.arange(len(steps)) * np.timedelta64(1, "D")
        first, last = clock.min().astype("datetime64[D]"), clock.max().astype("datetime64[D]")
        cells = (clock - first) // grid.resolution.to_timedelta64()
        return cls(steps, np.arange(first, last + 1), cells, grid.steps_per_day)

    def fold(self, values: np.ndarray, start: int) -> np.ndarray:
        """Return [days, steps of a day] from values that begin at step `start`, with NaN elsewhere."""
        folded = np.full(len(self.dates) * self.width, np.nan, dtype=np.float32)
        folded[self.cells[start - self.steps.start :][: len(values)]] = values
        return folded.reshape(-1, self.width)

    def day_of(self, step: int) -> int:
        return int(self.cells[step - self.steps.start] // self.width)


@dataclass(frozen=True)
class Columns:
    """Columns of a regression, each with the penalty on its coefficient."""

    values: np.ndarray
    """[days, columns]"""
    penalties: np.ndarray

    @classmethod
    def of(cls, *blocks: tuple[float, list[np.ndarray]]) -> "Columns":
        values = np.stack([column for _, columns in blocks for column in columns], axis=1, dtype=np.float32)
        return cls(values, np.array([penalty for penalty, columns in blocks for _ in columns]))

    def __add__(self, other: "Columns") -> "Columns":
        return Columns(np.hstack([self.values, other.values]), np.append(self.penalties, other.penalties))


@dataclass(frozen=True)
class DayCalendar:
    """The calendar of the past days that are read, and of the horizon."""

    dates: np.ndarray
    country: str | None
    own_holidays: Mapping[str, str]

    @cached_property
    def works(self) -> np.ndarray:
        """Whether each date is a working day."""
        years = range(self.dates[0].item().year, self.dates[-1].item().year + 1)
        works = np.array([*map(holiday_calendar(self.country, years).is_working_day, self.dates.tolist())])
        return works & ~np.isin(self.dates, np.array([*self.own_holidays], "datetime64[D]"))

    @cached_property
    def week(self) -> Columns:
        """The weekdays, the holidays and the days around them."""
        works, weekday = self.works, pd.DatetimeIndex(self.dates).day_of_week.to_numpy()
        is_weekend = (np.bincount(weekday, works, 7) < np.bincount(weekday, minlength=7) / 2)[weekday]
        holiday = ~works & ~is_weekend
        before, after = works & np.roll(holiday, -1), works & np.roll(holiday, 1)
        bridge = (before & ~np.roll(works, 1)) | (after & ~np.roll(works, -1))
        from_new_year = (self.dates - (self.dates + 180).astype("datetime64[Y]")).astype(int)
        year_end = (from_new_year >= -8) & (from_new_year <= 1)
        named = named_days(self.dates, self.country, self.own_holidays).values()
        return Columns.of(
            (1e-4, [np.ones(len(works))]),
            (0.03, [works, holiday, *(weekday == day for day in range(7))]),
            (0.5, [before, after, bridge, np.roll(holiday, 1), year_end, year_end & works]),
            (0.7, [*named, *(mask & ~is_weekend for mask in named)]),
            (0.7, [works & (np.abs(from_new_year - day) <= 1) for day in AROUND_NEW_YEAR]),
        )

    @cached_property
    def year(self) -> Columns:
        """The seasons, and narrower humps for what recurs on the same dates, such as school holidays."""
        turn = turn_of_year(self.dates)
        waves = [wave(2 * np.pi * n * turn) for n in range(1, HARMONICS + 1) for wave in (np.sin, np.cos)]
        apart = np.abs((turn - np.arange(FORTNIGHTS)[:, None] / FORTNIGHTS + 0.5) % 1 - 0.5)
        return Columns.of(
            (3.0, waves),
            (5.0, [wave * (self.works - SHARE_OF_WORKDAYS) for wave in waves[: 2 * WORKDAY_HARMONICS]]),
            (8.0, list(np.maximum(1 - apart * FORTNIGHTS, 0))),
        )

    def seasons_seen(self, has_readings: np.ndarray) -> np.ndarray:
        """Tell for each date whether its time of the year has readings. The mask covers the first dates."""
        fortnight = (turn_of_year(self.dates) * FORTNIGHTS).astype(int)
        seen = np.bincount(fortnight[: len(has_readings)], has_readings, FORTNIGHTS) > 0
        return np.asarray((seen | (np.roll(seen, 1) & np.roll(seen, -1)))[fortnight])


def turn_of_year(dates: np.ndarray) -> np.ndarray:
    """Return the share of its year that has passed on each date."""
    return np.asarray(dates.astype(int) % YEAR / YEAR)
