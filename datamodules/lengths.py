"""A horizon or a lookback, which is a number of steps or a duration such as 36h, 7d, 3mo or 1y."""

import math
import re
from fractions import Fraction
from typing import TYPE_CHECKING, TypeAlias

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting

if TYPE_CHECKING:
    from metercast.datamodules.panel.timegrid import TimeGrid

Length: TypeAlias = int | str
DURATION = re.compile(r"(\d{1,9}(?:\.\d{1,9})?)\s*(min|h|d|w|mo|y)")
MONTHS = {"mo": 1, "y": 12}
DAYS = {"min": Fraction(1, 1440), "h": Fraction(1, 24), "d": Fraction(1), "w": Fraction(7)}
DAYS_IN_A_MONTH = Fraction(1461, 48)
MOST_YEARS = {"horizon": 3, "lookback": 10}


def check_length(name: str, length: Length) -> None:
    """Refuse a duration that is malformed, empty or beyond the limit of the setting `name`."""
    if isinstance(length, str):
        _check_days(name, length, _days(name, length))


def count_steps(name: str, length: Length, steps_per_day: int) -> int:
    """Return a length in whole steps, rounded up. A month is 30 days, three are 91 and a year is 365."""
    steps = length if isinstance(length, int) else math.ceil(_days(name, length) * steps_per_day)
    _check_days(name, length, Fraction(steps, steps_per_day))
    return steps


def count_steps_from(origin: int, horizon: Length, grid: "TimeGrid") -> int:
    """Return a horizon in steps. Its days, months and years follow the local calendar from the origin."""
    import numpy as np  # --help reads the settings, and must not wait for these.
    import pandas as pd

    steps = count_steps("horizon", horizon, grid.steps_per_day)
    if isinstance(horizon, int):
        return steps
    number, unit = _split("horizon", horizon)
    if unit in ("min", "h") or number.denominator > 1:
        return steps
    start = grid.times(np.array([origin]))[0]
    offset = {"months": int(number * MONTHS[unit])} if unit in MONTHS else {"days": int(number * DAYS[unit])}
    end = start.tz_localize(None) + pd.DateOffset(**offset)
    end = end.tz_localize(start.tz, ambiguous=True, nonexistent="shift_forward")
    return max(1, round((end - start) / grid.resolution))


def _split(name: str, duration: str) -> tuple[Fraction, str]:
    written = DURATION.fullmatch(duration.strip().lower())
    if not written or not Fraction(written[1]):
        raise InputError(
            Message(
                "{setting} cannot be '{duration}': it takes a whole number of steps, or a duration such as "
                "36h, 7d, 3mo or 1y.",
                setting=Setting(f"data.{name}"),
                duration=duration,
            )
        )
    return Fraction(written[1]), written[2]


def _days(name: str, duration: str) -> Fraction:
    number, unit = _split(name, duration)
    if unit in MONTHS:
        return Fraction(max(1, math.floor(number * MONTHS[unit] * DAYS_IN_A_MONTH)))
    return number * DAYS[unit]


def _check_days(name: str, length: Length, days: Fraction) -> None:
    if days > 366 * MOST_YEARS[name]:
        raise InputError(
            Message(
                "{setting} is {days:,} days, beyond the limit of {years} years. Give a shorter one.",
                setting=Setting(f"data.{name}", str(length)),
                days=math.ceil(days),
                years=MOST_YEARS[name],
            )
        )
