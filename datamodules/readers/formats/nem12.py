"""NEM12, the interval meter data of Australia's electricity market, as a long Table."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.panel.timegrid import MINUTE
from metercast.datamodules.readers.formats.header_row import Row
from metercast.datamodules.readers.table import NotReadings, Source, Table

MARKET_TIME = "UTC+10:00"
MINUTES_PER_DAY = 1440
NO_READING = ("N", "E")
"""The qualities "null" and "forward estimate". An estimate stands in for a reading that is still to come."""


@dataclass(frozen=True)
class Stream:
    """A 200 record."""

    meter: str
    channel: str
    unit: str
    minutes: int


@dataclass(frozen=True)
class Day:
    """A 300 record."""

    stream: Stream
    line: int
    date: pd.Timestamp
    values: list[str | None]
    quality: str
    updated: str


def is_meter_data_file(sample: list[Row]) -> bool:
    """Recognise the format. Some retailers leave out the 100 record, and a spreadsheet may add a title."""
    kinds = [row.cell(0) for row in sample[:6]]
    named = any(row.cell(0) == "100" and row.cell(1).upper().startswith("NEM1") for row in sample[:6])
    return named or (kinds[:2] == ["200", "300"] and bool(re.fullmatch(r"\d{8}", sample[1].cell(1))))


def read_nem12(source: Source, rows: Iterable[Row]) -> Table:
    source = replace(source, kind="NEM12")
    days, closed = _read_days(source, rows)
    if not days:
        raise NotReadings(f"{source.path} has no 300 records, which hold the readings. Export it again.")
    by_age = sorted(days, key=lambda day: day.updated)
    latest = list({(day.stream.meter, day.stream.channel, day.date): day for day in by_age}.values())
    latest.sort(key=lambda day: day.line)
    if revised := len(days) - len(latest):
        source.note(
            "days_revised",
            f"Days that {source.name} gives again, of which the latest version is kept: {revised:,}.",
        )
    if substituted := sum(day.quality[0] in "SF" for day in latest):
        source.note(
            "days_substituted", f"Days of {source.name} with substituted values, kept: {substituted:,}."
        )
    if missing := sum(day.values.count(None) for day in latest):
        source.note(
            "status_gaps",
            f"Took {missing:,} values of {source.name} as gaps: they are null or forward estimates.",
        )
    if not closed:
        source.note("cut_short", f"{source.name} does not end with a 900 record, so it may be cut short.")
    by_day = pd.DataFrame([day.stream for day in latest], [day.line for day in latest], dtype="category")
    counts = [len(day.values) for day in latest]
    cells = by_day.iloc[np.arange(len(latest)).repeat(counts)]
    lengths = cells.pop("minutes").to_numpy(int) * MINUTE.to_timedelta64()
    elapsed = np.concatenate([np.arange(count) for count in counts]) * lengths
    midnights = pd.DatetimeIndex([day.date for day in latest], tz=MARKET_TIME)
    starts = midnights.repeat(counts) + elapsed
    load = pd.array([value for day in latest for value in day.values], dtype="str")
    cells = cells.assign(start=starts, end=starts + lengths, load=load)
    return Table(source, cells, list(cells))


def _read_days(source: Source, rows: Iterable[Row]) -> tuple[list[Day], bool]:
    days: list[Day] = []
    stream, closed = None, False
    for row in rows:
        kind, problem = row.cell(0), None
        if kind == "100" and row.cell(1).upper() != "NEM12":
            problem = "starts register readings, not intervals. Ask for the NEM12 file."
        elif kind == "200":
            closed, stream = False, _stream(source, row)
        elif kind == "300" and stream:
            days.append(_day(source, row, stream))
        elif kind == "400" and days:
            _blank_missing_intervals(source, row, days[-1])
        elif kind == "900":
            closed = True
        elif kind not in ("100", "500") and (kind.isdigit() or (stream and not closed)):
            problem = "is not a NEM12 record that can stand here. Export the file again."
        if problem:
            raise source.refusal(row.line, ",".join(row.cells), problem)
    return days, closed


def _stream(source: Source, row: Row) -> Stream:
    minutes = int(row.cell(8)) if row.cell(8).isdecimal() else 0
    if not minutes or MINUTES_PER_DAY % minutes:
        problem = "needs an interval length such as 30 as its ninth field. Correct it."
        raise source.refusal(row.line, ",".join(row.cells), problem)
    return Stream(row.cell(1), row.cell(4).upper(), row.cell(7), minutes)


def _day(source: Source, row: Row, stream: Stream) -> Day:
    count = MINUTES_PER_DAY // stream.minutes
    date = pd.to_datetime(row.cell(1), format="%Y%m%d", errors="coerce")
    if pd.isna(date):
        raise source.refusal(row.line, row.cell(1), "is not a date like 20240301. Correct it.")
    quality = row.cell(count + 2).upper()
    if not re.fullmatch(r"[A-Z]\d*", quality):
        problem = f"does not have {count} values of {stream.minutes} minutes and then a quality."
        raise source.refusal(row.line, ",".join(row.cells), f"{problem} Export it again.")
    values = [None if quality.startswith(NO_READING) else cell or None for cell in row.cells[2 : count + 2]]
    return Day(stream, row.line, date, values, quality, row.cell(count + 5))


def _blank_missing_intervals(source: Source, row: Row, day: Day) -> None:
    """Apply a 400 record, which gives the quality of a range of the day's intervals."""
    first, last = (int(cell) if cell.isdecimal() else 0 for cell in (row.cell(1), row.cell(2)))
    if not 1 <= first <= last <= len(day.values):
        raise source.refusal(row.line, ",".join(row.cells), "names no intervals of its day. Correct it.")
    if row.cell(3).upper().startswith(NO_READING):
        day.values[first - 1 : last] = [None] * (last - first + 1)
