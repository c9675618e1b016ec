"""--data.holidays: a user's own list of holidays or closures."""

import re

import pandas as pd

from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.detection import read_list
from metercast.datamodules.readers.formats.header_row import Row
from metercast.datamodules.readers.table import Source
from metercast.datamodules.readers.times import dates
from metercast.datamodules.readers.times.stamps import parse_stamps

RANGE = re.compile(r"\s+(?:-|\u2013|to|until|bis|au|tot)\s+|\.\.|(?<=\d{4}-\d\d-\d\d)/")
FLAGS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
LONGEST_CLOSURE_DAYS = 366


def read_holidays(path: str, conventions: Conventions) -> tuple[str, ...]:
    """Return ISO dates. A row gives a date, a first and a last day, or a date under each header year."""
    source, rows = read_list(path, "--data.holidays", conventions)
    spans = _written_spans(source, _without_flagged_off(rows))
    if not spans:
        line, text = rows[-1].line, ",".join(rows[-1].cells)
        raise source.refusal(line, text, "is not a date. List dates like 2024-12-24.")
    lines = [line for line, _, _ in spans for _ in range(2)]
    written = pd.Series([day for _, *days in spans for day in days], lines)
    stamps = parse_stamps(source, written, consecutive=False)
    days = stamps.times.tz_localize(None).normalize()
    found: set[str] = set()
    for (line, *ends), first, last in zip(spans, days[::2], days[1::2], strict=True):
        if not 0 <= (last - first).days <= LONGEST_CLOSURE_DAYS:
            problem = "ends before it starts, or lasts over a year. Correct it."
            raise source.refusal(line, " - ".join(ends), problem)
        found.update(pd.date_range(first, last).strftime("%Y-%m-%d"))
    return tuple(sorted(found))


def _without_flagged_off(rows: list[Row]) -> list[Row]:
    """Drop the rows that are flagged 0, as a calendar of all days has a column of 0 and 1."""
    for column in range(len(rows[-1].cells)):
        flags = [FLAGS.get(row.cell(column).lower()) for row in rows]
        if None not in flags[1:] and True in flags:
            return [row for row, flag in zip(rows, flags, strict=True) if flag is not False]
    return rows


def _written_spans(source: Source, rows: list[Row]) -> list[tuple[int, str, str]]:
    """Return the line, the first day and the last day of each holiday, as written."""
    spans: list[tuple[int, str, str]] = []
    years: dict[int, str] = {}
    for row in rows:
        cells = list(row.cells)
        for at, year in years.items():
            if row.cell(at) and not re.search(r"\d{4}|\d\D\d+\D\d", cells[at]):
                cells[at] += f", {year}"
        parts = [part.strip() for cell in cells for part in RANGE.split(cell)]
        days = [part for part in parts if dates.is_stamp(part)]
        faulty = [part for part in parts if part not in days and re.fullmatch(r"\d+([-/.]\w+){1,2}", part)]
        faulty += [cells[at] for at in years if row.cell(at) and not dates.is_stamp(cells[at])]
        if (spans and not days and not row.cells[0].startswith("#")) or faulty:
            text = faulty[0] if faulty else ",".join(row.cells)
            raise source.refusal(row.line, text, "is not a date. Write it like 2024-12-24.")
        if not days and not spans:
            years = {at: cell for at, cell in enumerate(row.cells) if re.fullmatch(r"(19|20)\d\d", cell)}
        elif len(days) == 2 and not years:
            spans.append((row.line, days[0], days[1]))
        else:
            spans += [(row.line, day, day) for day in days]
    return spans
