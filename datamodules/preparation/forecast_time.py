"""Which forecast is wanted: from an origin, for a local day, or the one that follows the data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY, HOUR, parse_duration, parse_time
from metercast.datamodules.preparation.schedule import Schedule, Timing
from metercast.datamodules.screening.weather.check import ForecastSteps

MOST_DAYS_PAST_THE_DATA = 366


@dataclass(frozen=True)
class ForecastTime:
    """When the wanted forecast starts. By default it follows the last reading."""

    origin: str | None = None
    day: str | None = None
    max_age: str | None = None
    """Refuse readings that end longer ago than this."""
    inside: bool = False
    """Whether the default is instead the last forecast that the data cover."""

    @property
    def is_named(self) -> bool:
        return bool(self.origin or self.day)

    def schedule(self, panel: Panel, timing: Timing) -> Schedule:
        """Return the one forecast that is wanted of these data."""
        if self.inside and not self.is_named and (last := timing.within(range(panel.steps))[-1:]):
            return last
        if self.origin and self.day:
            raise InputError(
                Message("{option.origin} and {option.day} both say what to forecast. Give only one of them.")
            )
        step = panel.grid.step_at(self.origin, Setting("option.origin")) if self.origin else panel.steps
        if timing.issue_time is None:
            return _whole_day(_parse_day(self.day, panel), timing) if self.day else timing.from_origin(step)
        if self.origin:
            return _day_from(step, timing)
        date = _parse_day(self.day, panel) if self.day else timing.day_after(panel.steps)
        return timing.for_days(pd.DatetimeIndex([date]))

    def steps_read(self, panel: Panel, timing: Timing, history: int) -> ForecastSteps:
        """Return the steps that a model with this much history reads for the forecast."""
        wanted = self.schedule(panel, timing)
        cutoff, origin = int(wanted.cutoffs[0]), int(wanted.origins[0])
        stop = origin + int(wanted.lengths[0])
        return ForecastSteps(max(0, cutoff - history), cutoff, origin, stop, timing.delay_steps)

    def check(self, panel: Panel, timing: Timing, wanted: Schedule) -> list[Note]:
        """Refuse a forecast that the readings cannot serve, and say where it may not be the expected one."""
        grid, cutoff, origin = panel.grid, int(wanted.cutoffs[0]), int(wanted.origins[0])
        if not 0 < cutoff <= panel.steps + MOST_DAYS_PAST_THE_DATA * grid.steps_per_day:
            name = Message("{option.day} ") if self.day else Message("{option.origin} ")
            asked = name + str(self.day or self.origin) if self.is_named else "The forecast"
            choices = f"{grid.label(1 + origin - cutoff)} to {grid.label(panel.steps)}"
            raise InputError(asked + f" lies outside the data. Choose a time from {choices}.")
        now = pd.Timestamp.now("UTC").tz_localize(None) if grid.timezone else pd.Timestamp.now()
        if self.max_age:
            made = grid.start + cutoff * grid.resolution + timing.delay if self.is_named else now
            self._check_age(panel, made, self.max_age)
        if self.is_named or self.inside:
            return []
        notes = []
        if timing.delay_steps and timing.issue_time is None:
            text = Message(
                "{data.delay} withholds the file's last readings. {option.origin:{latest}} uses all.",
                latest=grid.label(panel.steps + timing.delay_steps),
            )
            notes.append(Note("readings_withheld", text))
        if now - panel.end > timing.delay + 2 * DAY and not panel.synthetic:
            notes.append(_old_readings_note(panel, origin, (now - panel.end).days))
        return notes

    def _check_age(self, panel: Panel, made: pd.Timestamp, limit: str) -> None:
        if (age := made - panel.end) > parse_duration(limit, Setting("option.max_age")):
            raise InputError(
                Message(
                    "The readings end at {end}, {hours:,.1f} hours {when}, and {option.max_age} is {limit}. "
                    "Export newer ones.",
                    end=panel.grid.label(panel.steps),
                    hours=age / HOUR,
                    when="before the forecast is made" if self.is_named else "ago",
                    limit=limit,
                )
            )


def _old_readings_note(panel: Panel, origin: int, days: int) -> Note:
    day = panel.grid.clock(np.array([origin]))[0]
    text = (
        f"This forecast starts on {day.day_name()} {day.day} {day.month_name()} {day.year}, because the "
        f"readings end {days:,} days ago. To forecast tomorrow, export newer readings."
    )
    return Note("old_readings", text, level="warning")


def _whole_day(date: pd.Timestamp, timing: Timing) -> Schedule:
    if timing.steps < timing.grid.steps_per_day:
        raise InputError(
            Message(
                "The model's horizon is shorter than a day. Use {option.origin} in place of {option.day}."
            )
        )
    days = timing.for_days(pd.DatetimeIndex([date, date + DAY]))
    if days.lengths[0] < days.origins[1] - days.origins[0]:
        remedy = Message("Use {option.origin}, or fit with {data.issue_time}.")
        raise InputError(f"{date:%Y-%m-%d} is longer than the model's horizon. " + remedy)
    return days[:1]


def _day_from(step: int, timing: Timing) -> Schedule:
    date = timing.grid.clock(np.array([step]))[0].normalize()
    wanted = timing.for_days(pd.DatetimeIndex([date]))
    if wanted.origins[0] != step:
        raise InputError(
            Message(
                "With {data.issue_time} a forecast is for a whole day. Use {option.day:{day}}.",
                day=f"{date + DAY:%Y-%m-%d}",
            )
        )
    return wanted


def _parse_day(text: str, panel: Panel) -> pd.Timestamp:
    if text in ("today", "tomorrow"):
        today = pd.Timestamp.now(panel.grid.timezone).tz_localize(None).normalize()
        return today if text == "today" else today + DAY
    date = parse_time(text, Setting("option.day")).tz_localize(None)
    if date != date.normalize():
        raise InputError(
            Message(
                "{option.day} '{text}' has a time of day. Write it like {date:%Y-%m-%d}, "
                "or use {option.origin}.",
                text=text,
                date=date,
            )
        )
    return date
