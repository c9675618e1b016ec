"""A column of timestamps, as written, to times."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from datamodules.errors import InputError
from datamodules.readers.table import DATE, Table
from datamodules.timegrid import DAY, MINUTE

CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")
OFFSET = r"(?<=\d)\s?(Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)$"
CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
DATE_FORMATS = [f"%d{mark}%m{mark}%y" for mark in "/.-"] + ["%m/%d/%y", "%m-%d-%y", "%d-%b-%y"]
DATE_FORMATS += [f"%d{mark}%m{mark}%Y" for mark in "/.-"] + ["%m/%d/%Y", "%m-%d-%Y"]


@dataclass(frozen=True)
class Stamps:
    times: pd.DatetimeIndex
    """With a zone if the file says which instants it means, else clock times."""
    varying_offsets: bool = False
    """Whether the offsets change. The zone of `times` is then the smallest of them."""


def looks_like_dates(column: pd.Series) -> bool:
    return pd.api.types.is_datetime64_any_dtype(column) or _mostly(column, DATE)


def looks_like_clock(column: pd.Series) -> bool:
    return _mostly(column, CLOCK)


def _mostly(column: pd.Series, pattern: re.Pattern[str]) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    sample = [str(cell).strip() for cell in column.iloc[:50]]
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) >= len(sample)


def parse_stamps(table: Table, column: pd.Series) -> Stamps:
    """One format must fit the whole column."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)

    def refuse(wrong: np.ndarray, problem: str) -> InputError:
        row = int(np.argmax(wrong[codes]))
        return InputError(f"{table.place(column.index[row])}: '{column.iloc[row]}' {problem}")

    if pd.api.types.is_datetime64_any_dtype(column):
        stamps = Stamps(pd.DatetimeIndex(distinct))
    else:
        text = pd.Series(distinct).astype("str").fillna("").str.strip()
        offset_text = text.where(text.str.contains(":"), "").str.extract(OFFSET)[0]
        has_offset = offset_text.notna().to_numpy()
        if has_offset.any() and not has_offset.all():
            rare = has_offset if has_offset.mean() < 0.5 else ~has_offset
            raise refuse(rare, "differs from the other times: write all with an offset, or none.")
        if has_offset.any():
            stamps = _with_offsets(_parse_clock(table, text.str.replace(OFFSET, "", regex=True)), offset_text)
        else:
            stamps = Stamps(_parse_clock(table, text))
    if stamps.times.hasnans:
        raise refuse(
            stamps.times.isna(),
            "is not a time like the others. Write it like 2024-03-01 13:00, or name the right column "
            "with --data.time_column.",
        )
    return Stamps(stamps.times.as_unit("us").take(codes), stamps.varying_offsets)


def _with_offsets(clock: pd.DatetimeIndex, written: pd.Series) -> Stamps:
    parts = written.str.extract(r"([+-])(\d\d):?(\d\d)?")
    minutes = 60 * parts[1].astype(float).fillna(0) + parts[2].astype(float).fillna(0)
    minutes = minutes.where(parts[0] != "-", -minutes).astype(int).to_numpy()
    least = int(minutes.min())
    zone = f"UTC{'-' if least < 0 else '+'}{abs(least) // 60 % 24:02d}:{abs(least) % 60:02d}"
    instants = (clock - minutes * MINUTE.to_timedelta64()).tz_localize("UTC")
    return Stamps(instants.tz_convert(zone), varying_offsets=bool(minutes.max() > least))


def _parse_clock(table: Table, text: pd.Series) -> pd.DatetimeIndex:
    """NaT for what does not fit the best format."""
    midnight = r"(?<=[ T])24:00(?=(:00)?$)"
    next_day = text.str.contains(r"[ T]24:00(?::00)?$").to_numpy() * DAY.to_timedelta64()
    text = text.str.replace(midnight, "00:00", regex=True) if next_day.any() else text

    def parse(formats: list[str]) -> pd.DatetimeIndex:
        times = pd.to_datetime(text, format=formats[0], errors="coerce").dt.as_unit("us")
        for other in formats[1:]:
            times = times.fillna(pd.to_datetime(text[times.isna()], format=other, errors="coerce"))
        return pd.DatetimeIndex(times) + next_day

    if text.str.match(r"\d{4}-\d\d-\d\d|\d{8}").mean() > 0.5:
        return parse(["ISO8601"])
    readings = [parse([date + clock for clock in CLOCK_FORMATS] + [whole]) for date, whole in _formats(text)]
    if not readings:
        return pd.DatetimeIndex([pd.NaT] * len(text))
    fewest_failures = min(times.isna().sum() for times in readings)
    readings = [times for times in readings if times.isna().sum() == fewest_failures]
    # Swapping day and month scatters consecutive days over the year, so the shorter span is the right one.
    readings.sort(key=lambda times: times.max() - times.min())
    best = readings[0]
    if any(
        not other.equals(best) and other.max() - other.min() == best.max() - best.min() for other in readings
    ):
        raise InputError(
            f"In {table.path}, dates such as '{text.iloc[0]}' could have the day or the month first. "
            "Write them like 2024-03-01."
        )
    return best


def _formats(text: pd.Series) -> list[tuple[str, str]]:
    """Formats, as (the date alone, the whole stamp), that fit some of the first stamps."""
    found = {}
    for example in text.iloc[:3]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            guesses = [guess_datetime_format(example, dayfirst=first) for first in (False, True)]
        for guess in guesses:
            if guess and "%d" in guess and not re.match(r"%Y.?%d", guess) and "%z" not in guess.lower():
                found[re.split(r"[ T,]+%[HI]", guess)[0]] = guess
        for date in DATE_FORMATS:
            if pd.notna(pd.to_datetime(example.partition(" ")[0], format=date, errors="coerce")):
                found.setdefault(date, date)
    return list(found.items())
