"""Find the header among the first rows of a text or a sheet."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby, pairwise

from metercast.datamodules.readers.parsing import headers
from metercast.datamodules.readers.parsing.dates import is_clock, is_stamp
from metercast.datamodules.readers.table import NotReadings, Source, column_names

NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
COLUMNS_SEARCHED = 16


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    last_line: int = 0
    """The row's last line, where a quoted cell runs over several."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Header:
    names: list[str]
    last_line: int
    """The line below which the data start."""
    titles: tuple[str, ...]
    units: dict[str, str]
    key: int
    """The column whose dates or numbers tell the rows of data from others."""


def find_header(source: Source, rows: list[Row]) -> Header:
    if all(len(row.cells) < 2 for row in rows):
        raise NotReadings(
            f"{source.path} has only one column. It needs a time and a load column, separated by commas, "
            "semicolons or tabs."
        )
    first, key = _first_data_row(rows) or (1, 0)
    data = rows[first : first + 20]
    if first and data and is_clock(data[0].cell(key)) and sum(map(is_stamp, rows[first - 1].cells[:9])) > 2:
        days = rows[first - 1]  # A column per day.
        return Header(column_names(days.cells), days.line, _titles(rows[: first - 1]), {}, key)
    width = max((len(row.filled) for row in data), default=0)
    position = max(range(first), key=lambda at: (*_header_rank(rows[at], key, width), at), default=None)
    if position is None or 2 * len(rows[position].filled) < width or _has_date(rows[position]):
        return _no_header(source, rows, first, key)

    row, last, below = rows[position], rows[position], rows[position + 1 : first]
    if position and _is_second_row(row, rows[position - 1], key):
        position, row, below = position - 1, rows[position - 1], [row, *below]
    cells = max(len(row.cells), min((len(record.cells) for record in data), default=0))
    names = column_names(map(row.cell, range(cells)))
    units: dict[str, str] = {}
    for lower in below:
        if has_values(lower.cells):
            break  # A faulty row of data, which must not vanish.
        last = lower
        units |= {name: cell for name, cell in zip(names, lower.cells, strict=False) if cell}
    if position:
        source.note(
            "titles_skipped", f"Skipped the titles of {source.name}: the header is on line {row.line}."
        )
    return Header(names, max(last.line, last.last_line), _titles(rows[:position]), units, min(key, cells - 1))


def _titles(rows: list[Row]) -> tuple[str, ...]:
    """Return the lines above the header. A row of names over a row of facts gives "name: fact" for each."""
    titles: list[str] = []
    for above, row in pairwise([Row(0, []), *rows]):
        if len(above.filled) >= len(row.filled) > 2 and not has_values(above.cells):
            titles[-1:] = map(": ".join, zip(above.cells, row.cells, strict=False))
        else:
            titles.append(" ".join(row.filled))
    return tuple(titles)


def has_values(cells: list[str]) -> bool:
    return any(NUMBER.fullmatch(cell) or is_stamp(cell) for cell in cells)


def _first_data_row(rows: list[Row]) -> tuple[int, int] | None:
    """Return the first row of the longest run of dates in a column, or else of numbers, and the column."""
    tests: tuple[Callable[[str], object], ...] = (is_stamp, is_clock, NUMBER.fullmatch)
    for test in tests:
        runs: list[tuple[int, int, int]] = []
        for column in range(COLUMNS_SEARCHED):
            if runs and max(runs)[0] >= len(rows) - 1:
                break
            for matches, group in groupby(range(len(rows)), lambda at: bool(test(rows[at].cell(column)))):  # noqa: B023
                if matches:
                    run = list(group)
                    runs.append((len(run), -column, run[0]))
        length, column, first = max(runs, default=(0, 0, 0))
        # A date in a title is no run, unless the table is as short.
        if length and (length >= 5 or 3 * length >= len(rows) - first):
            first = min([first, *_earlier_data(rows[: first + 1], -column, test)])
            if test is tests[-1] and not first and len(rows) > 1 and not NUMBER.fullmatch(rows[0].cell(0)):
                first = 1  # A header of numbers, such as meters' names.
            return first, -column
    return None


def _earlier_data(rows: list[Row], key: int, test: Callable[[str], object]) -> list[int]:
    """Find rows like the last one, which a faulty row or a repeated header has cut off from its run."""
    return [
        at
        for at, row in enumerate(rows)
        if test(row.cell(key))
        and len(row.cells) == len(rows[-1].cells)
        and any(NUMBER.fullmatch(cell) for cell in row.cells)
        and len(row.filled) > min(2, len(rows[-1].filled) - 1)
    ]


def _has_date(row: Row) -> bool:
    return any(is_stamp(cell) for cell in row.cells[:COLUMNS_SEARCHED])


def _header_rank(row: Row, key: int, width: int) -> tuple[bool, int, bool, int]:
    """Rank a row as a header. The time column's name may be blank, so a header may be one cell short."""
    are_distinct = len(set(row.filled)) == len(row.filled)
    names_the_time = headers.is_time(row.cell(key)) if row.cell(key) else are_distinct
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in row.cells)
    return not _has_date(row), min(len(row.filled), width - 1), names_the_time, -numbers


def _is_second_row(row: Row, above: Row, key: int) -> bool:
    """Return whether a row gives the units or kinds of the columns that the row above names."""
    values = [cell for column, cell in enumerate(row.cells) if cell and column != key]
    is_adjacent = row.line == max(above.line, above.last_line) + 1
    if not is_adjacent or len(above.filled) < len(values) or _has_date(above):
        return False
    only_units = all(cell == "-" or headers.is_unit(cell) for cell in values)
    repeats = len(set(values)) < len(values) <= len(set(above.filled))
    return repeats or (only_units and not headers.is_time(row.cell(key)))


def _no_header(source: Source, rows: list[Row], first: int, key: int) -> Header:
    width = len(rows[min(first, len(rows) - 1)].cells)
    # Rows above the run that are as wide are faulty data, not titles.
    start = next((at for at in range(first) if len(rows[at].filled) >= width), first)
    names = [str(column) for column in range(width)]
    if width == 2 and _has_date(rows[start]):
        names = ["time", "load"] if key == 0 else ["load", "time"]
    note = f"{source.name} has no header, so its columns are named {', '.join(names[:2])}"
    source.note("no_header", note + (" and so on." if width > 2 else "."))
    return Header(names, rows[start].line - 1, _titles(rows[:start]), {}, key)
