"""The regular time grid that all series share."""

import re
import zoneinfo
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting

DAY = pd.Timedelta(days=1)
HOUR = pd.Timedelta(hours=1)
MINUTE = pd.Timedelta(minutes=1)
YEARS = (1901, 2199)
LONGEST_DURATION = 36_500 * DAY


@dataclass(frozen=True)
class TimeGrid:
    """Step 0 begins at `start`, which is UTC where the zone is known and plain clock time where not."""

    start: pd.Timestamp
    resolution: pd.Timedelta
    timezone: str | None

    @property
    def steps_per_day(self) -> int:
        return int(DAY // self.resolution)

    @property
    def steps_per_week(self) -> int:
        return 7 * self.steps_per_day

    def times(self, steps: np.ndarray) -> pd.DatetimeIndex:
        """Return the times at which the steps begin, in the consumers' zone."""
        times = pd.DatetimeIndex(self.start.to_datetime64() + steps * self.resolution.to_timedelta64())
        return times.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else times

    def clock(self, steps: np.ndarray) -> pd.DatetimeIndex:
        """Return what a local wall clock shows when the steps begin."""
        return self.times(steps).tz_localize(None)

    def label(self, step: int) -> str:
        """Return the start of a step in ISO 8601."""
        return str(self.times(np.array([step]))[0].isoformat())

    def step_at(self, text: str, setting: Setting | str) -> int:
        """Return the step that begins at a time. A time without an offset is local."""
        step, remainder = divmod(self._since_start(text, setting), self.resolution)
        if remainder:
            raise InputError(
                Message.of(setting, f" {text} falls inside an interval of the data. ")
                + f"Use {self.label(step)} or {self.label(step + 1)}."
            )
        return int(step)

    def first_step_from(self, text: str, setting: Setting | str) -> int:
        """Return the first step that begins at or after a time."""
        return int(-(-self._since_start(text, setting) // self.resolution))

    def _since_start(self, text: str, setting: Setting | str) -> pd.Timedelta:
        time = parse_time(text, setting)
        if self.timezone is None:
            return time.tz_localize(None) - self.start
        if time.tz is None:
            time = time.tz_localize(self.timezone, ambiguous="NaT", nonexistent="NaT")
            if time is pd.NaT:
                raise InputError(
                    Message.of(setting, f" {text} is skipped or doubled by a clock change in ")
                    + f"{self.timezone}. Add its offset, such as +01:00."
                )
        return time.tz_convert(None) - self.start


def parse_time(text: str, setting: Setting | str) -> pd.Timestamp:
    try:
        time = pd.to_datetime(text, format="ISO8601")
    except ValueError:
        time = pd.NaT
    if time is pd.NaT or not YEARS[0] <= time.year <= YEARS[1]:
        problem = f"is not a time in the years {YEARS[0]} to {YEARS[1]}"
        raise InputError(Message.of(setting, f" '{text}' {problem}. Write it like 2024-03-01T00:00."))
    return time.as_unit("us")  # A difference in nanoseconds overflows at 292 years.


@cache
def iana_names() -> dict[str, str]:
    """Return the IANA zone names by their lower case. Cached, as listing them walks the database."""
    return {zone.lower(): zone for zone in zoneinfo.available_timezones()}


def parse_timezone(text: str, setting: Setting | str) -> str:
    """Return the canonical name of an IANA zone, or of a fixed offset such as UTC+10."""
    offset = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d{1,2})(?::?([0-5]\d))?", text.strip(), re.IGNORECASE)
    if offset and int(offset[2]) <= 14:
        return f"UTC{offset[1]}{int(offset[2]):02d}:{offset[3] or '00'}"
    zones = iana_names()
    if text.strip().lower() not in zones:
        raise InputError(
            Message.of(setting, f" '{text}' is not a time zone. ")
            + "Use a name such as Europe/London, or an offset such as UTC+10."
        )
    return zones[text.strip().lower()]


def offset_name(minutes: int) -> str:
    hours, rest = divmod(abs(minutes), 60)
    return f"UTC{'-' if minutes < 0 else '+'}{hours:02d}:{rest:02d}" if minutes else "UTC"


def parse_resolution(text: str) -> pd.Timedelta:
    written = re.fullmatch(r"(\d{0,4})\s*(min|m|h|d)", text.strip().lower())
    if written:
        resolution = int(written[1] or 1) * {"h": 60, "d": 1440}.get(written[2], 1) * MINUTE
        if resolution and not DAY % resolution:
            return resolution
    raise InputError(
        Message(
            "{data.resolution} '{text}' must divide a day. Use a step such as 15min, 1h or 1d.", text=text
        )
    )


def parse_duration(text: str, setting: Setting | str) -> pd.Timedelta:
    written = re.fullmatch(r"(\d{1,7}(?:\.\d+)?)\s*(s|min|m|h|d)", text.strip().lower())
    seconds = written and float(written[1]) * {"s": 1, "h": 3600, "d": 86400}.get(written[2], 60)
    if seconds is None or seconds > LONGEST_DURATION.total_seconds():
        problem = f"is not a duration of up to {describe_duration(LONGEST_DURATION)}"
        raise InputError(Message.of(setting, f" '{text}' {problem}. Write it like 90s, 30min, 10h or 2d."))
    return pd.Timedelta(seconds=seconds)


def describe_duration(duration: pd.Timedelta) -> str:
    for unit, size in (("d", DAY), ("h", HOUR), ("min", MINUTE)):
        if not duration % size:
            return f"{duration // size}{unit}"
    return f"{duration.total_seconds():g}s"
