"""Which columns say when a reading was taken, and what they say together."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import list_names
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.datamodules.readers.columns import headers, vocabulary
from metercast.datamodules.readers.table import (
    NotReadings,
    Table,
    as_text,
    factorize,
    from_codes,
    spread_sample,
)
from metercast.datamodules.readers.times import dates, numeric_times
from metercast.datamodules.readers.times.day_rows import find_day_columns
from metercast.datamodules.readers.times.lengths import stated_lengths
from metercast.datamodules.readers.times.stamps import STANDARD, SUMMER, Stamps, parse_stamps
from metercast.datamodules.readers.times.zones import find_zone, zone_in_heading

MIDNIGHT = r"[ T]+(0?0:00(:00(\.0+)?)?|12:00(:00)? ?[Aa][Mm])$"
YES, NO = ["y", "yes", "true", "1", "x", "j", "ja"], ["n", "no", "false", "0", "", "nein"]
ZONE_WORDS = "timezone zone times zeitzone fuseau offset"
FOOTER_ROWS = 50
WIDEST_SEARCH = 24
"""How many columns at each end of a table are searched for times."""


@dataclass(frozen=True)
class StampedTable:
    table: Table
    """The table without its footer."""
    stamps: Stamps
    columns: list[str]
    """The columns that the stamps come from."""
    others: list[str]
    """Further columns about time, which hold no values either."""
    issued: str | None = None
    """The column that says when each row was made."""


def read_times(table: Table, named: str | None, value_columns: list[str]) -> StampedTable:
    """Find and parse a table's time columns. `value_columns` are known to hold something else."""
    day_columns = find_day_columns(list(table.cells))
    taken = {*value_columns, *(day_columns.names if day_columns else ())}
    free = [name for name in table.cells if name not in taken]
    named = named and table.column(named, "--data.time_column")
    searched = list(dict.fromkeys([*free[:WIDEST_SEARCH], *free[-WIDEST_SEARCH:], *filter(None, [named])]))
    texts = [name for name in searched if table.kinds[name] not in "iuf"]
    dated = [name for name in texts if table.kinds[name] == "M" or _holds(dates.is_stamp, table.sample(name))]
    issues = [name for name in dated if name != named and headers.mentions(name, vocabulary.ISSUED)]
    issued = issues[0] if issues and len(dated) > 1 else None
    clocks = [name for name in texts if name not in dated and _holds(dates.is_clock, table.sample(name))]

    columns, written = _date_source(table, named, [name for name in dated if name != issued], searched)
    table = _without_footer(table, written)
    written, cells = written.iloc[: len(table.cells)], table.cells
    if _dates_only(written):
        timely = [name for name in searched if name not in columns + dated and _names_a_clock(name)]
        if not clocks and not written.is_unique:
            samples = {name: spread_sample(numeric_times.clock_from_numbers(cells[name])) for name in timely}
            clocks = [name for name in timely if _holds(dates.is_clock, samples[name])]
        if clocks:
            columns.append(named if named and named in clocks else min(clocks, key=headers.marks_end))
            # A spreadsheet's merged cells give the date once for each day.
            clock = numeric_times.clock_from_numbers(cells[columns[-1]])
            written = _joined(written.ffill(), clock, MIDNIGHT, "")
    rest = [name for name in searched if name not in (*columns, *dated, *clocks)]
    if zone := next((name for name in rest if name in texts and _holds_zones(table, name)), None):
        columns.append(zone)
        if not _dates_only(written) and not _has_offsets(written):
            written = _joined(written, cells[zone], r"^([^:]*)$", r"\1 00:00")  # A bare date is midnight.

    stamps = parse_stamps(table.source, written)
    if stamps.are_dates and (numbered := numeric_times.numbered_intervals(table, stamps, rest)):
        stamps, columns = numbered[0], columns + numbered[1]
    others = [name for name in dated + clocks if name not in columns]
    stamps = _with_side(stamps, columns, others)
    flags = (name for name in rest if headers.mentions(name, vocabulary.SUMMER_FLAG))
    if flag := next((name for name in flags if {*map(str.lower, table.sample(name))} <= {*YES, *NO}), None):
        stamps, others = _with_summer_flag(stamps, cells[flag]), [*others, flag]
    stamps = replace(stamps, lengths=stated_lengths(table, stamps, written, others, rest))
    return StampedTable(table, with_named_zone(table, stamps, columns), columns, others, issued)


def _holds(test: Callable[[str], bool], sample: list[str]) -> bool:
    """Return whether most cells pass a test."""
    cells = sample[:: len(sample) // 40 | 1]
    return 2 * sum(map(test, cells)) >= len(cells) > 0


def _joined(first: pd.Series, second: pd.Series, pattern: str, replacement: str) -> pd.Series:
    """Join the texts of two columns by a space, with a pattern replaced in the first."""
    (codes, texts), (other_codes, others) = factorize(first), factorize(second)
    codes, pairs = pd.factorize(codes.astype(np.int64) * len(others) + other_codes)
    left = as_text(texts).str.replace(pattern, replacement, regex=True).array[pairs // len(others)]
    joined = pd.Series(left + " " + as_text(others).array[pairs % len(others)])
    return pd.Series(from_codes(joined, codes), first.index)


def _names_a_clock(name: str) -> bool:
    words = (vocabulary.TIME, vocabulary.HOUR, "hhmm")
    return headers.says_only(name, *words) and headers.mentions(name, *words) and not re.search(r"\d", name)


def _holds_zones(table: Table, name: str) -> bool:
    labels = set(table.sample(name))
    if not 0 < len(labels) <= 3:
        return False
    if headers.is_just(name, "timezone tz zeitzone tijdzone fuseau utcoffset offset"):
        return all(re.fullmatch(r"[A-Za-z_/]+|(UTC|GMT)?[+-]\d\d?(:?\d\d)?", label) for label in labels)
    # WEST and PT may well be areas, so a column that is not named for zones needs both seasons.
    zones = [find_zone(label, table.source.conventions.timezone) for label in labels]
    return {zone and zone.summer for zone in zones} == {True, False}


def _date_source(
    table: Table, named: str | None, dated: list[str], free: list[str]
) -> tuple[list[str], pd.Series]:
    """Find the dates: in a column of stamps, as year, month and day, or as a number such as Unix time."""
    cells, conventions = table.cells, table.source.conventions
    if named in dated:
        return [named], cells[named]
    if named and (converted := numeric_times.stamps_from_numbers(cells[named])) is not None:
        return [named], converted
    if dated:
        dated = [name for name in dated if not headers.mentions(name, vocabulary.BOOKKEEPING)] or dated
        # Of a date and a timestamp the finer one places the reading, and of two ends the start.
        counts = cells[dated].nunique() if len(dated) > 1 else dict.fromkeys(dated, 1)
        finest = max(counts[name] for name in dated)
        dated = [name for name in dated if counts[name] >= min(0.9 * finest, finest - 1)]

        def is_inexact(name: str) -> bool:
            exact = _has_offsets(cells[name]) or headers.mentions(name, "utc")
            return bool(conventions.timezone) and not conventions.file_timezone and not exact

        chosen = min(dated, key=lambda name: (headers.marks_end(name), is_inexact(name)))
        return [chosen], cells[chosen]
    fields = (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY)
    parts = [next((name for name in free if headers.is_just(name, field)), "") for field in fields]
    if all(parts):
        year, month, day = (as_text(cells[name]).str.removesuffix(".0") for name in parts)
        return parts, year.mask(year.str.len() == 2, "20" + year) + "-" + month + "-" + day
    likely = [name for name in free if headers.is_time(name) or name.startswith("unnamed")]
    for name in sorted(likely, key=headers.marks_end):
        if (converted := numeric_times.stamps_from_numbers(cells[name])) is not None:
            return [name], converted
    if suspect := named or next(filter(headers.is_time, free), None):
        return [suspect], cells[suspect]  # Parsing it names the line and the text.
    raise NotReadings(
        f"{table.source.path} has no column of timestamps among {list_names(cells, 8)}. Name it with "
        "--data.time_column, or date the rows with --data.first_timestamp and --data.resolution."
    )


def _without_footer(table: Table, written: pd.Series) -> Table:
    is_typed = written.dtype.kind == "M" or table.source.kind == "Parquet"
    if is_typed or dates.is_stamp(str(written.iloc[-1]).strip()):
        return table
    last_rows = as_text(written.iloc[-FOOTER_ROWS:])
    # What merely starts like a date stays, and is refused with its line. So does a time under a merged date.
    dated = last_rows.map(dates.is_stamp) | last_rows.str.fullmatch(r"\d+[-/.]\d[^A-Za-z]*")
    has_clock = table.cells.iloc[-FOOTER_ROWS:, :4].astype(object).map(str).map(dates.is_clock).any(axis=1)
    dated |= (last_rows == "") & has_clock
    if not dated.any() or dated.iloc[-1]:
        return table
    line = dated.index[dated][-1]
    table.source.note(f"Skipped what follows line {line} of {table.source.name}: it has no timestamp.")
    return replace(table, cells=table.cells.loc[:line])


def _dates_only(written: pd.Series) -> bool:
    sample = spread_sample(written.iloc[:5000].drop_duplicates()) + spread_sample(written, 40)
    return not any(match and dates.seconds_of_day(match) for match in map(dates.match_stamp, sample))


def _has_offsets(written: pd.Series) -> bool:
    match = dates.match_stamp(str(written.iloc[0]).strip())
    return bool(match and (match["offset"] or match["zone"]))


def _with_side(stamps: Stamps, columns: list[str], others: list[str]) -> Stamps:
    if stamps.settled:
        return stamps
    is_end = any(map(headers.marks_end, columns))
    if not is_end and any(map(headers.marks_end, others)):
        says_start = any(headers.mentions(name, vocabulary.START) for name in columns)
        return replace(stamps, settled=says_start, side=None)
    if (closed := _with_days_closed(stamps)) is not None:
        return closed
    return replace(stamps, side="end") if is_end and not stamps.are_dates else stamps


def _with_days_closed(stamps: Stamps) -> Stamps | None:
    """Read a day's last stamp as 24:00, where its rows run from 00:15 to 00:00."""
    codes, distinct = stamps.codes, stamps.moments
    if distinct.is_monotonic_increasing:
        return None
    changes = np.flatnonzero(np.diff(codes, prepend=-1))
    midnights = np.flatnonzero((distinct == distinct.normalize())[codes[changes]])
    times, before, after = (distinct[codes[changes.take(midnights + way, mode="clip")]] for way in (0, -1, 1))
    late_on_same_day = (before - times >= 22 * HOUR) & (before - times < DAY)
    closing = late_on_same_day & ((after - times > DAY) | (after == times))
    if 2 * closing.sum() <= len(midnights):
        return None
    closes = np.isin(np.arange(len(changes)), midnights[closing]).repeat(np.diff(changes, append=len(codes)))
    return stamps.at(stamps.times + closes * DAY.to_timedelta64(), side="end")


def _with_summer_flag(stamps: Stamps, flags: pd.Series) -> Stamps:
    """Apply a flag that marks the repeated hour if set on a few rows, and summer time if set on many."""
    is_set = as_text(flags).str.lower().isin(YES).to_numpy()
    is_rare = len(np.unique(stamps.codes[is_set])) < 0.05 * len(stamps.moments)
    return replace(stamps, season=np.where(is_set == is_rare, STANDARD, SUMMER)) if is_set.any() else stamps


def with_named_zone(table: Table, stamps: Stamps, columns: list[str]) -> Stamps:
    """Give clock times the zone that their header or a title names."""
    if stamps.moments.tz is not None or stamps.zone:
        return stamps
    titles = [title for title in table.titles if headers.mentions(title, ZONE_WORDS)]
    headings, users_zone = [*map(table.heading, columns), *titles], table.source.conventions.timezone
    zones = (zone_in_heading(text, users_zone) for text in headings)
    return replace(stamps, zone=next(filter(None, zones), None))
