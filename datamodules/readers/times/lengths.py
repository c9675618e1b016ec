"""How long a row says that its interval is: by its end, or by a length such as PT15M."""

import re
from dataclasses import replace

import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.datamodules.readers.columns import headers
from metercast.datamodules.readers.table import Table, as_text, factorize, from_codes
from metercast.datamodules.readers.times import dates
from metercast.datamodules.readers.times.stamps import Stamps, parse_stamps

LENGTH = re.compile(r"PT?\d+[SMHDY]|\d+ ?(min(ute)?s?|h|hours?|days?)")
END_IN_CELL = r"\s(?:[-/\u2013\u2014]|to|bis|à|tot)\s+(.*?)(?: \(\D*\))?$"


def stated_lengths(
    table: Table, starts: Stamps, written: pd.Series, others: list[str], rest: list[str]
) -> pd.TimedeltaIndex | None:
    """Return each row's length. `others` are the further columns of times, and `rest` are no times."""
    spans = [name for name in rest if table.sample(name) and all(map(LENGTH.fullmatch, table.sample(name)))]
    if len(spans) == 1:
        labels = table.labels(spans[0])
        texts = labels.categories.str.replace(r"^P\d+[MY]$", "P31D", regex=True)
        return pd.to_timedelta(texts, errors="coerce")[labels.codes]
    named = [name for name in others if headers.marks_end(name)]
    ends = [table.cells[name] for name in named or others[:1]]
    if starts.settled and not named:
        codes, distinct = factorize(written)
        until = as_text(distinct).astype(object).str.extract(END_IN_CELL)[0].fillna("")
        ends = [pd.Series(from_codes(until, codes))]
    if not ends or starts.days is not None or (lengths := _until(table, starts, ends)) is None:
        return None
    # A column that is not named as the end may be another zone's clock, so only whole days count.
    usual = lengths.value_counts().idxmax()
    if named or starts.settled:
        return lengths
    return lengths.where(lengths >= DAY - HOUR, usual) if pd.Timedelta(0) < usual <= HOUR else None


def _until(table: Table, starts: Stamps, ends: list[pd.Series]) -> pd.TimedeltaIndex | None:
    """Return the time to the ends: dates, clock times, or both."""
    days, clocks = None, None
    for column in ends:
        codes, distinct = factorize(column)
        matches = list(map(dates.CLOCK_ALONE.fullmatch, as_text(distinct)))
        if all(matches):
            clocks = pd.to_timedelta([dates.seconds_of_day(match) for match in matches if match], "s")[codes]
            continue
        try:
            days = parse_stamps(replace(table.source), column).times  # On a copy, which keeps its notes.
        except InputError:
            return None
    if days is not None:
        is_alike = (days.tz is None) == (starts.moments.tz is None)
        return (days if clocks is None else days.normalize() + clocks) - starts.times if is_alike else None
    since_midnight = starts.times - starts.times.normalize()
    lengths = (clocks - since_midnight) % DAY
    # From midnight to midnight is a day, and an end just before its start is on the clock after a change.
    is_day = (since_midnight == pd.Timedelta(0)) & (lengths == pd.Timedelta(0))
    is_back = (since_midnight > pd.Timedelta(0)) & (lengths > DAY - HOUR)
    return lengths + (is_day.astype(int) - is_back) * DAY.to_timedelta64()
