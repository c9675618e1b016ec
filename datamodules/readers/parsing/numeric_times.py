"""Times that are written as plain numbers."""

from string import digits

import numpy as np
import pandas as pd

from metercast.datamodules.panel.timegrid import DAY, HOUR, MINUTE
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.stamps import STANDARD, SUMMER, Stamps
from metercast.datamodules.readers.table import Table, as_text, factorize, from_codes

INTERVALS_PER_DAY = (24, 48, 96, 144, 288)
SPREADSHEET_DAYS = (20_000, 80_000)
"""A spreadsheet's day numbers from 1954 to 2119."""
UNIX_SECONDS = (3e8, 5e9)
COMPACT = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)((?:[0-2]\d(?:[0-5]\d){0,2})?)"


def stamps_from_numbers(column: pd.Series, day_zero: str) -> pd.Series | None:
    """Write 20240301, Unix time or a spreadsheet's days as timestamps. Other cells stay as they are."""
    codes, distinct = factorize(column)
    stamps = _as_stamps(as_text(distinct), day_zero)
    return None if stamps is None else pd.Series(from_codes(stamps, codes), column.index)


def _as_stamps(text: pd.Series, day_zero: str) -> pd.Series | None:
    if text.str.fullmatch(COMPACT).mean() > 0.9:
        return text.str.replace(f"^{COMPACT}$", r"\1-\2-\3 \4", regex=True).str.strip()
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
    if numbers.between(*SPREADSHEET_DAYS).mean() > 0.5:
        days = numbers.where(numbers.between(*SPREADSHEET_DAYS))
        times = pd.to_datetime(days, unit="D", origin=day_zero).dt.round("s")
        return times.dt.strftime("%Y-%m-%d %H:%M:%S").fillna(text)
    for per_second in (1, 1e3, 1e6, 1e9):
        if (plausible := (numbers / per_second).between(*UNIX_SECONDS)).mean() > 0.5:
            times = pd.to_datetime((numbers / per_second).where(plausible), unit="s").dt.round("s")
            return times.dt.strftime("%Y-%m-%d %H:%M:%SZ").fillna(text)
    return None


def clock_from_numbers(column: pd.Series) -> pd.Series:
    """Return a column as text, with 1330, 13.30, fractions of a day and 37:30 written like 13:30."""
    codes, distinct = factorize(column)
    text = as_text(distinct).str.replace(r"^(0 days|1899-12-3\d|1900-01-01) ", "", regex=True)
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
    minutes = None
    if text.str.fullmatch(r"\d\d?\.\d\d(\.\d\d)?").mean() > 0.9 and not numbers.max() <= 1:
        text = text.str.replace(".", ":")
    elif len(text) > 2 and 0 <= numbers.min() < 1 and (numbers.max() <= 1 or _are_filled_down(numbers)):
        minutes = (numbers * 1440).round()
    elif 100 < numbers.max() <= 2400 and (numbers.dropna() % 100).isin(range(0, 60, 5)).all():
        minutes = numbers // 100 * 60 + numbers % 100
    if minutes is not None:
        clocks = minutes.dropna().astype(int).map(lambda minute: f"{minute // 60:02d}:{minute % 60:02d}")
        text = clocks.combine_first(text)
    hours = pd.to_numeric(text.str.extract(r"^(\d{1,6}):")[0])
    if hours.max() > 24:  # The times were filled down, and the dates beside them count the days.
        text = ((hours.dropna() % 24).astype(int).astype("str") + text.str.lstrip(digits)).combine_first(text)
    return pd.Series(from_codes(text, codes), column.index)


def _are_filled_down(days: pd.Series) -> bool:
    steps = (days.diff().dropna() * 1440).round()
    return bool(len(steps) and steps.between(1, 60).mean() > 0.9)


def numbered_intervals(
    table: Table, days: Stamps, column: str, part: str | None, minute: str | None
) -> Stamps:
    """Return stamps from dates and numbered intervals. A numbered hour may have a `part` or a `minute`."""
    numbers, repeated = _whole_numbers(table, column)
    # The fewest intervals that hold nearly all the numbers, with an hour spare for the long day.
    count = next((count for count in INTERVALS_PER_DAY if np.mean(numbers <= count * 25 // 24) > 0.9), None)
    if count is None or (numbers.max() < 23 and not headers.mentions(column, vocabulary.HOUR)):
        problem = f"is the highest number in '{column}', so the length of its intervals is unknown."
        remedy = "Export whole days, or give clock times."
        raise table.refusal(column, int(numbers.argmax()), f"{problem} {remedy}")
    first = int(numbers.min() > 0)
    if (beyond := numbers - first >= count + count // 24).any():
        problem = f"is not one of a day's {count} intervals. Correct it."
        raise table.refusal(column, int(beyond.argmax()), problem)
    step = DAY / count
    elapsed = (numbers - first) * step.to_timedelta64()
    if count == 24 and minute:
        hour = numbers - (first and numbers.max() >= 24)  # A clock time, unless its hours run from 1 to 24.
        minutes = 60 * hour + _whole_numbers(table, minute)[0]
        return days.at(days.times + minutes * MINUTE.to_timedelta64())
    if count == 24 and part:
        within = _whole_numbers(table, part)[0]
        step = HOUR / len(set(within))
        elapsed = elapsed + (within - within.min()) * step.to_timedelta64()
    season = np.where(repeated, STANDARD, SUMMER) if repeated.any() else None
    return days.at(days.times + elapsed, days=days.times, step=step, season=season, are_intervals=bool(first))


def _whole_numbers(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Parse numbers such as 7, HE07 and 02X, and flag where a letter marks the repeated hour."""
    codes, texts = (labels := table.labels(name)).codes, labels.categories
    parts = texts.str.extract(r"^[A-Za-z]{0,2} ?(\d{1,3})(?:\.0)?([A-Za-z*]?)$")
    if (wrong := parts[0].isna().to_numpy()).any():
        problem = f"in column '{name}' is not a whole number. Correct it."
        raise table.refusal(name, int(wrong[codes].argmax()), problem)
    return parts[0].astype(int).to_numpy()[codes], ~parts[1].isin(["", "A", "a"]).to_numpy()[codes]
