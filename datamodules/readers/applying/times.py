"""A table's time columns, read as the plan says."""

from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.timegrid import DAY, HOUR, parse_resolution, parse_time
from metercast.datamodules.readers.parsing import dates, numeric_times
from metercast.datamodules.readers.parsing.stamps import (
    STANDARD,
    SUMMER,
    Stamps,
    closing_midnights,
    parse_stamps,
    with_dates_swapped,
)
from metercast.datamodules.readers.parsing.zones import zone_in_heading
from metercast.datamodules.readers.plan import STANDARD_TIME, TIME_ROLES, TablePlan
from metercast.datamodules.readers.table import Table, as_text, factorize, from_codes, spread_sample

MIDNIGHT = r"[ T]+(0?0:00(:00(\.0+)?)?|12:00(:00)? ?[Aa][Mm])$"
END_IN_CELL = r"\s(?:[-/\u2013\u2014]|to|bis|à|tot)\s+(.*?)(?: \(\D*\))?$"
YES = ["y", "yes", "true", "1", "x", "j", "ja"]
FOOTER_ROWS = 50


def read_times(table: Table, plan: TablePlan) -> tuple[Table, Stamps]:
    """Return the table without its footer, and the stamps of its rows as they are written."""
    if not plan.having("time", "year"):
        return table, _dated_in_order(table, plan)
    roles = [plan.having(role) for role in TIME_ROLES]
    key = repr((roles, plan.date_order, _users_zone(plan)))
    table, stamps = table.once(key, lambda: _parse(table, plan))
    if plan.swapped_dates:
        table.source.note(
            "dates_swapped", f"Swapped day and month back in days 1 to 12 of {table.source.name}."
        )
        stamps = with_dates_swapped(stamps)
    if plan.closing_midnight:
        stamps = stamps.at(stamps.times + closing_midnights(stamps)[0] * DAY.to_timedelta64())
    if plan.first_timestamp:
        first, times = (
            parse_time(plan.first_timestamp, "The first timestamp"),
            stamps.moments.tz_localize(None),
        )
        table.source.note(
            "redated", f"Moved the timestamps of {table.source.name} from {times.min()} to start at {first}."
        )
        stamps = Stamps.of(
            (times + (first.tz_localize(None) - times.min())).tz_localize(first.tz), stamps.codes
        )
    return table, stamps


def read_issue_times(table: Table, plan: TablePlan) -> Stamps | None:
    """Return when each row of a weather forecast was issued."""
    if not (column := plan.column("issued")):
        return None
    issued = parse_stamps(table.source, table.cells[column], plan.date_order, _users_zone(plan))
    return replace(issued, zone=issued.zone or zone_in_heading(table.heading(column), plan.timezone))


def written_times(table: Table, plan: TablePlan) -> pd.Series:
    """Return each row's date, clock time and zone in one cell, up to the footer."""
    cells, clock, zone = table.cells, plan.column("clock"), plan.column("zone")
    if time := plan.column("time"):
        written = cells[time]
        if table.kinds[time] != "M" and not any(map(dates.is_stamp, table.sample(time))):
            converted = numeric_times.stamps_from_numbers(written, table.source.day_zero)
            written = written if converted is None else converted
    else:
        parts = plan.having("year", "month", "day")
        year, month, day = (as_text(cells[name]).str.removesuffix(".0") for name in parts)
        written = year.mask(year.str.len() == 2, "20" + year) + "-" + month + "-" + day
    written = written.iloc[: _rows_above_footer(table, written, clock)]
    if clock:
        # A spreadsheet's merged cells give the date once for each day.
        clocks = numeric_times.clock_from_numbers(cells[clock].iloc[: len(written)])
        written = _joined(written.ffill(), clocks, MIDNIGHT, "")
    if zone and not are_dates(written) and not has_offsets(written):
        written = _joined(written, cells[zone].iloc[: len(written)], r"^([^:]*)$", r"\1 00:00")
    return written


def are_dates(written: pd.Series) -> bool:
    sample = spread_sample(written.iloc[:5000].drop_duplicates()) + spread_sample(written, 40)
    return not any(match and dates.seconds_of_day(match) for match in map(dates.match_stamp, sample))


def has_offsets(written: pd.Series) -> bool:
    match = dates.match_stamp(str(written.iloc[0]).strip())
    return bool(match and (match["offset"] or match["zone"]))


def _users_zone(plan: TablePlan) -> str | None:
    return plan.timezone if plan.file_timezone in (None, STANDARD_TIME) else plan.file_timezone


def _parse(table: Table, plan: TablePlan) -> tuple[Table, Stamps]:
    written, source = written_times(table, plan), table.source
    if len(written) < len(table.cells):
        source.note(
            "footer_skipped",
            f"Skipped what follows line {written.index[-1]} of {source.name}: it has no timestamp.",
        )
        table = replace(table, cells=table.cells.iloc[: len(written)])
    stamps = parse_stamps(source, written, plan.date_order, _users_zone(plan))
    if interval := plan.column("interval"):
        return table, numeric_times.numbered_intervals(
            table, stamps, interval, plan.column("subinterval"), plan.column("minute")
        )
    if flag := plan.column("summer_flag"):
        stamps = _with_summer_flag(stamps, table.cells[flag])
    return table, replace(stamps, lengths=_stated_lengths(table, plan, stamps, written))


def _rows_above_footer(table: Table, written: pd.Series, clock: str | None) -> int:
    if table.source.is_typed or dates.is_stamp(str(written.iloc[-1]).strip()):
        return len(written)
    is_filled = written.notna().to_numpy()
    if clock:
        is_filled = is_filled | table.cells[clock].notna().to_numpy()
    stop = len(written) - int(is_filled[::-1].argmax())
    last_rows = as_text(written.iloc[max(0, stop - FOOTER_ROWS) : stop])
    # What merely starts like a date stays, and is refused with its line. So does a time under a merged date.
    is_dated = last_rows.map(dates.is_stamp) | last_rows.str.fullmatch(r"\d+[-/.]\d[^A-Za-z]*")
    if clock:
        is_dated |= (last_rows == "") & as_text(table.cells[clock].loc[last_rows.index]).str.match(r"\d")
    return stop - int(is_dated.to_numpy(bool)[::-1].argmax())


def _joined(first: pd.Series, second: pd.Series, pattern: str, replacement: str) -> pd.Series:
    """Join the texts of two columns by a space, with a pattern replaced in the first."""
    (codes, texts), (other_codes, others) = factorize(first), factorize(second)
    codes, pairs = pd.factorize(codes.astype(np.int64) * len(others) + other_codes)
    left = as_text(texts).str.replace(pattern, replacement, regex=True).array[pairs // len(others)]
    joined = pd.Series(left + " " + as_text(others).array[pairs % len(others)])
    return pd.Series(from_codes(joined, codes), first.index)


def _with_summer_flag(stamps: Stamps, flags: pd.Series) -> Stamps:
    """Apply a flag that marks the repeated hour if set on a few rows, and summer time if set on many."""
    is_set = as_text(flags).str.lower().isin(YES).to_numpy()
    is_rare = len(np.unique(stamps.codes[is_set])) < 0.05 * len(stamps.moments)
    return replace(stamps, season=np.where(is_set == is_rare, STANDARD, SUMMER)) if is_set.any() else stamps


def _stated_lengths(
    table: Table, plan: TablePlan, starts: Stamps, written: pd.Series
) -> pd.TimedeltaIndex | None:
    """Return how long each row says that its interval is: by a length such as PT15M, or by its end."""
    if length := plan.column("length"):
        labels = table.labels(length)
        texts = labels.categories.str.replace(r"^P\d+[MY]$", "P31D", regex=True)
        return pd.to_timedelta(texts, errors="coerce")[labels.codes]
    ends = [table.cells[name] for name in plan.having("end")]
    if starts.are_intervals and not ends:
        codes, distinct = factorize(written)
        ends = [
            pd.Series(
                from_codes(as_text(distinct).astype(object).str.extract(END_IN_CELL)[0].fillna(""), codes)
            )
        ]
    return time_until(table, plan, starts, ends) if ends else None


def time_until(
    table: Table, plan: TablePlan, starts: Stamps, ends: list[pd.Series]
) -> pd.TimedeltaIndex | None:
    """Return the time from each row's stamp to another one, which has a date, a clock time or both."""
    days, clocks = None, None
    for column in ends:
        codes, distinct = factorize(column)
        matches = list(map(dates.CLOCK_ALONE.fullmatch, as_text(distinct)))
        if all(matches):
            clocks = pd.to_timedelta([dates.seconds_of_day(match) for match in matches if match], "s")[codes]
            continue
        try:
            days = parse_stamps(table.source, column, plan.date_order, _users_zone(plan)).times
        except InputError:
            return None
    if days is not None and clocks is None:
        return days - starts.times if (days.tz is None) == (starts.moments.tz is None) else None
    clock = starts.times.tz_localize(None)
    if days is not None:
        return days.tz_localize(None).normalize() + clocks - clock
    since_midnight = clock - clock.normalize()
    lengths = (clocks - since_midnight) % DAY
    # From midnight to midnight is a day, and an end just before its start is on the clock after a change.
    is_day = (since_midnight == pd.Timedelta(0)) & (lengths == pd.Timedelta(0))
    is_back = (since_midnight > pd.Timedelta(0)) & (lengths > DAY - HOUR)
    return lengths + (is_day.astype(int) - is_back) * DAY.to_timedelta64()


def _dated_in_order(table: Table, plan: TablePlan) -> Stamps:
    """Date the rows of a table without times by their lines, so that an empty row is a gap."""
    assert plan.first_timestamp
    assert plan.step
    first, step = parse_time(plan.first_timestamp, "The first timestamp"), parse_resolution(plan.step)
    if first.tz is None and (zone := _users_zone(plan)) and step < DAY:
        first = first.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    table.source.note("redated", f"Dated the rows of {table.source.name} from {first} on.")
    lines = table.cells.index
    return Stamps.of(pd.DatetimeIndex(first + (lines - lines[0]) * step).as_unit("us"), step=step)
