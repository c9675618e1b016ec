"""What the regression knows of each local day: its weekday, its season, and its names."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.datamodules.panel.calendar import FEATURES, build_calendar
from metercast.datamodules.panel.days_off import named_days
from metercast.datamodules.panel.timegrid import DAY, TimeGrid

DAYS_FOR_SEASONS = 330
ON_A_WEEKEND = 0.3
"""The share of its effect that a named day has where the day would be off anyway."""
YEAR_END = ((1220, 1223), (1224, 1224), (1226, 1230), (1231, 1231), (102, 103), (104, 106))
"""Spans of month and day on which many stay at home without a public holiday."""
LONG_RUN_DAYS = 7
Column = tuple[np.ndarray, float]
"""A feature's values, and its ridge penalty."""


@dataclass(frozen=True)
class DayFeatures:
    values: np.ndarray
    """[days, features]: the weekdays, the seasons, the kinds of special days, and then the names."""
    penalties: np.ndarray
    first_special: int
    first_named: int
    is_workday: np.ndarray


@dataclass(frozen=True)
class LocalCalendar:
    """Each array has an entry for each of `days`, which count from 1970."""

    days: range
    is_workday: np.ndarray
    is_holiday: np.ndarray
    names: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, days: range, country: str | None, own: Mapping[str, str], version: int) -> "LocalCalendar":
        dates = np.array(days, "datetime64[D]")
        grid = TimeGrid(pd.Timestamp(dates[0]), DAY, None)
        flags = build_calendar(grid, np.arange(len(days)), country, own, version).features > 0
        workday, holiday = (flags[:, FEATURES.index(name)] for name in ("workday", "holiday"))
        return cls(days, workday, holiday, named_days(dates, country, own))

    def features(self, days: range, fitted: int) -> DayFeatures:
        """Return the features of these days, of which the first `fitted` are learned from."""
        wanted = slice(days.start - self.days.start, days.stop - self.days.start)
        dates = pd.DatetimeIndex(np.array(self.days, "datetime64[D]"))
        weekdays = [np.asarray(dates.day_of_week == weekday) for weekday in range(7)]
        mostly_worked = [self.is_workday[wanted][weekday[wanted]].mean() > 0.5 for weekday in weekdays]
        is_weekday = np.array(mostly_worked)[dates.day_of_week]
        # A holiday counts as the last day of the weekend, and its own features say how it differs from that.
        for sunday in (day for day in range(7) if mostly_worked[(day + 1) % 7] and not mostly_worked[day]):
            weekdays = [np.where(self.is_holiday, day == sunday, flags) for day, flags in enumerate(weekdays)]
        groups = [
            [(weekday, 0.1) for weekday in weekdays],
            list(self._seasons(dates)) if fitted > DAYS_FOR_SEASONS else [],
            list(self._kinds(is_weekday)),
            list(self._named(dates, is_weekday, wanted)),
        ]
        groups = [[column for column in group if column[0][wanted].any()] for group in groups]
        columns, penalties = zip(*(column for group in groups for column in group), strict=True)
        values = np.stack([column[wanted] for column in columns], axis=1, dtype=np.float32)
        starts = np.cumsum([len(group) for group in groups])
        return DayFeatures(
            values, np.array(penalties), int(starts[1]), int(starts[2]), self.is_workday[wanted]
        )

    def _seasons(self, dates: pd.DatetimeIndex) -> Iterator[Column]:
        turn = np.asarray(dates.day_of_year) * (2 * np.pi / 365.25)
        for wave in (np.sin, np.cos):
            yield from ((wave(times * turn), 3) for times in (1, 2, 3))
            yield wave(turn) * (self.is_workday - 0.7), 15

    def _kinds(self, is_weekday: np.ndarray) -> Iterator[Column]:
        """Yield what all holidays share. It serves a name that the meter has not shown yet."""
        work, holiday = self.is_workday, self.is_holiday
        day_off, weekend = holiday & is_weekday, ~work & ~holiday
        yield day_off, 0.1
        yield holiday & ~is_weekday, 1
        yield work & ~is_weekday, 1
        yield work & ~_later(work, 1) & ~_later(work, -1), 1  # A bridge day.
        for days in (1, -1):
            yield day_off & ~_later(work, days), 1
            yield _later(holiday, days) & weekend, 1
            yield _later(holiday, days) & work, 1
            yield _later(holiday, 2 * days) & work, 1

    def _named(self, dates: pd.DatetimeIndex, is_weekday: np.ndarray, wanted: slice) -> Iterator[Column]:
        on_weekdays, on_workdays = (
            np.where(flags, 1, ON_A_WEEKEND) for flags in (is_weekday, self.is_workday)
        )
        for named in self.names.values():
            is_off = (named & self.is_holiday)[wanted].any()
            first = named & ~_later(named, 1)
            is_long = (named & _later(named, LONG_RUN_DAYS - 1))[wanted].any()
            yield named * on_weekdays, 0.3 if is_long else 0.7 if is_off else 3
            if is_long:
                yield named & ~is_weekday, 1
            if is_off and (named & ~first)[wanted].any():
                yield first * on_weekdays, 2
            for days in (1, -1) if is_off or is_long else ():
                yield (_later(named, days) & ~named) * on_workdays, 2
        month_day = np.asarray(100 * dates.month + dates.day)
        for start, end in YEAR_END:
            yield ((month_day >= start) & (month_day <= end) & ~self.is_holiday) * on_workdays, 1


def _later(flags: np.ndarray, days: int) -> np.ndarray:
    """Move the flags this many days on. The calendar has a margin, so what wraps around is never read."""
    return np.concatenate([flags[-days:], flags[:-days]])
