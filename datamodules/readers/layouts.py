"""Recognise a table's layout: which columns hold the time, the series and the values."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names
from datamodules.readers import headers
from datamodules.readers.numbers import Decimal, is_numeric, parse_numbers
from datamodules.readers.stamps import Stamps, looks_like_clock, looks_like_dates, parse_stamps
from datamodules.readers.table import Table
from datamodules.timegrid import DAY

INTERVALS_PER_DAY = (24, 48, 96)
DAY_ROW_VALUE = "value"


@dataclass(frozen=True)
class Readings:
    """Any layout as rows of a time, a series and values."""

    table: Table
    lines: np.ndarray
    stamps: Stamps
    series: pd.Categorical | None
    columns: list[str]
    values: np.ndarray
    """float32 [rows, columns]"""
    stamps_mark_start: bool = False
    """Whether the layout itself settles that."""


@dataclass(frozen=True)
class Layout:
    """Long if it has a series column, a row per day if it has interval columns, and otherwise wide."""

    table: Table
    stamps: Stamps
    series_column: str | None
    interval_columns: list[str]
    other_columns: list[str]
    repairs: list[str]

    def read(self, columns: list[str], decimal: Decimal | None) -> Readings:
        """`columns` are ignored in a row per day, whose one value is named DAY_ROW_VALUE."""
        table, lines = self.table, self.table.cells.index.to_numpy()
        series = _series_names(table, self.series_column) if self.series_column else None
        if not self.interval_columns:
            return Readings(
                table, lines, self.stamps, series, columns, parse_numbers(table, columns, decimal)
            )
        count = len(self.interval_columns)
        within_day = np.tile(np.arange(count), len(lines)) * (DAY / count).to_timedelta64()
        return Readings(
            table,
            lines.repeat(count),
            Stamps(self.stamps.times.repeat(count) + within_day),
            None if series is None else series.repeat(count),
            [DAY_ROW_VALUE],
            parse_numbers(table, self.interval_columns, decimal).reshape(-1, 1),
            stamps_mark_start=True,
        )


def recognise_layout(
    table: Table, time_column: str | None, series_column: str | None, value_columns: list[str]
) -> Layout:
    """`value_columns` are known to hold values, so they are neither time nor series."""
    time_columns = _time_columns(table, time_column, value_columns)
    table, repairs = _without_footer(table, time_columns[0])
    stamps = parse_stamps(table, _written_times(table, time_columns))
    rest = [name for name in table.cells if name not in time_columns]
    is_daily = stamps.times.equals(stamps.times.normalize())
    intervals = _interval_columns(rest) if is_daily else []
    rest = [name for name in rest if name not in intervals]
    if series_column:
        series_column = table.column(series_column, "--data.series_column")
    else:
        candidates = [name for name in rest if name not in value_columns]
        series_column = _series_column(table, stamps, candidates, long_for_sure=bool(intervals))
    return Layout(
        table, stamps, series_column, intervals, [name for name in rest if name != series_column], repairs
    )


def _time_columns(table: Table, named: str | None, value_columns: list[str]) -> list[str]:
    """A timestamp; a date and a clock time; or year, month, day and perhaps hour and minute."""
    free = [name for name in table.cells if name not in value_columns]
    dated = [table.column(named, "--data.time_column")] if named else []
    dated = dated or [name for name in free if looks_like_dates(table.cells[name])]
    if not dated:
        parts = [table.find(part) for part in ("year", "month", "day", "hour", "minute")]
        if all(parts[:3]):
            return [part for part in parts if part]
        dated = [name for name in free if "".join(headers.words(name)) in headers.TIME]
    if not dated:
        raise InputError(
            f"{table.path} has no column of timestamps among {list_names(table.cells, 8)}. "
            "Name it with --data.time_column."
        )
    if len(dated) > 1:
        # Of a date and a timestamp, or a day of issue and a time, the finer one places the reading.
        counts = table.cells[dated].nunique()
        dated = [name for name in dated if counts[name] >= 0.99 * counts.max()]
        dated.sort(key=lambda name: headers.mentions(name, {"end", "to", "bis"}))
    clocks = [name for name in free if name != dated[0] and looks_like_clock(table.cells[name])]
    has_clock = table.cells[dated[0]].iloc[:50].astype("str").str.contains(":").any()
    return [dated[0]] if has_clock else [dated[0], *clocks[:1]]


def _without_footer(table: Table, time_column: str) -> tuple[Table, list[str]]:
    cells = table.cells
    if table.separator is None:
        return table, []
    last_rows = cells[time_column].iloc[-20:]
    dated = last_rows.index[last_rows.str.match(r"\s*(\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})")]
    if dated.empty or dated[-1] == cells.index[-1]:
        return table, []
    note = f"Skipped what follows line {dated[-1]} of {table.path.name}: it has no timestamp."
    return replace(table, cells=cells.loc[: dated[-1]]), [note]


def _written_times(table: Table, columns: list[str]) -> pd.Series:
    if len(columns) == 1:
        return table.cells[columns[0]]
    parts = [table.cells[name].astype("str").fillna("").str.strip() for name in columns]
    if len(parts) == 2:
        return parts[0] + " " + parts[1]
    year, month, day, *clock = (part.str.removesuffix(".0").str.zfill(2) for part in parts)
    date = year + "-" + month + "-" + day
    if len(clock) == 1 and (clock[0] == "24").any() and not (clock[0] == "00").any():
        clock = [clock[0].map({f"{hour + 1:02d}": f"{hour:02d}" for hour in range(24)})]
    return date + " " + clock[0] + ":" + (clock[1] if clock[1:] else "00") if clock else date


def _interval_columns(names: list[str]) -> list[str]:
    """Columns such as h1..h24, 0..23 or 0:30..0:00, in the order of the day."""
    clocks = [name for name in names if re.fullmatch(r"\d{1,2}:\d\d(:00)?", name)]
    if len(clocks) in INTERVALS_PER_DAY:
        return clocks
    pattern = r"(?:h|he|hr|hh|hour|hour ending|interval|period|p|q)?[ _]?(\d{1,2})h?"
    numbered = {
        int(match[1]): name for name in names if (match := re.fullmatch(pattern, name, re.IGNORECASE))
    }
    numbers = sorted(numbered)
    if len(numbers) in INTERVALS_PER_DAY and numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return [numbered[number] for number in numbers]
    return []


def _series_column(table: Table, stamps: Stamps, candidates: list[str], long_for_sure: bool) -> str | None:
    cells = table.cells
    distinct_times = stamps.times.nunique()
    repeated = len(cells) > 1.05 * distinct_times + 2

    def could_name_series(name: str) -> bool:
        if headers.mentions(name, headers.NOT_LOAD):
            return False
        named = headers.mentions(name, headers.SERIES) and not headers.is_load(name)
        if is_numeric(cells[name]):
            # In a wide table, "meter_1" is a meter. "meter_id" is not.
            named = named and (repeated or long_for_sure or headers.words(name)[-1] in {"id", "series"})
        elif repeated:
            named = not looks_like_dates(cells[name]) and not looks_like_clock(cells[name])
        return named and cells[name].nunique() <= max(1, len(cells) // 2)

    def distinct_readings(name: str) -> int:
        return len(pd.unique(pd.factorize(cells[name])[0] * distinct_times + time_codes))

    found = [name for name in candidates if could_name_series(name)]
    if len(found) > 1:
        time_codes = pd.factorize(stamps.times)[0]
        # The column that best tells rows of one time apart; among equals, the one that is named for it.
        found.sort(
            key=lambda name: (
                -round(distinct_readings(name) / len(cells), 2),
                not headers.mentions(name, headers.SERIES),
            )
        )
    return found[0] if found else None


def _series_names(table: Table, column: str) -> pd.Categorical:
    """In the order of their first rows."""
    codes, distinct = pd.factorize(table.cells[column], use_na_sentinel=False)
    names = pd.Series(distinct).convert_dtypes().astype("str").fillna("").str.strip().str.normalize("NFC")
    if (blank := (names == "").to_numpy()).any():
        line = table.cells.index[np.argmax(blank[codes])]
        raise InputError(
            f"{table.place(line)} names no meter in column '{column}'. Fill it in, or delete the row."
        )
    merged, categories = pd.factorize(names)
    return pd.Categorical.from_codes(merged[codes], categories)
