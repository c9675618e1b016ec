"""The setting `holidays`: a user's own list of holidays or closures."""

import re
from dataclasses import dataclass

import pandas as pd

from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.detection import read_list
from metercast.datamodules.readers.formats.header_row import Row
from metercast.datamodules.readers.parsing import dates
from metercast.datamodules.readers.parsing.stamps import parse_stamps
from metercast.datamodules.readers.sniffing.times import find_date_order
from metercast.datamodules.readers.table import Source

RANGE = re.compile(r"\s+(?:-|\u2013|to|until|bis|au|tot)\s+|\.\.|(?<=\d{4}-\d\d-\d\d)/")
FLAGS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
LONGEST_CLOSURE_DAYS = 366


@dataclass(frozen=True)
class WrittenHoliday:
    line: int
    name: str
    first: str
    last: str


def read_holidays(path: str, conventions: Conventions) -> dict[str, str]:
    """Return the name of each holiday by its ISO date. A holiday without a name has an empty one.

    A row gives a date, a first and a last day, or a date under each year of the header.
    """
    source, rows = read_list(path, "data.holidays", conventions)
    spans = _written_spans(source, _without_flagged_off(rows))
    if not spans:
        line, text = rows[-1].line, ",".join(rows[-1].cells)
        raise source.refusal(line, text, "is not a date. List dates like 2024-12-24.")
    lines = [span.line for span in spans for _ in range(2)]
    written = pd.Series([day for span in spans for day in (span.first, span.last)], lines)
    stamps = parse_stamps(
        source, written, conventions.date_order or find_date_order(source, written, consecutive=False)
    )
    days = stamps.times.tz_localize(None).normalize()
    found: dict[str, str] = {}
    for span, first, last in zip(spans, days[::2], days[1::2], strict=True):
        if not 0 <= (last - first).days <= LONGEST_CLOSURE_DAYS:
            problem = "ends before it starts, or lasts over a year. Correct it."
            raise source.refusal(span.line, f"{span.first} - {span.last}", problem)
        found |= dict.fromkeys(pd.date_range(first, last).strftime("%Y-%m-%d"), span.name)
    return dict(sorted(found.items()))


def _without_flagged_off(rows: list[Row]) -> list[Row]:
    """Drop the rows that are flagged 0, as a calendar of all days has a column of 0 and 1."""
    for column in range(len(rows[-1].cells)):
        flags = [FLAGS.get(row.cell(column).lower()) for row in rows]
        if None not in flags[1:] and True in flags:
            return [row for row, flag in zip(rows, flags, strict=True) if flag is not False]
    return rows


def _written_spans(source: Source, rows: list[Row]) -> list[WrittenHoliday]:
    """Return the holidays of these rows, with their days as they are written."""
    spans: list[WrittenHoliday] = []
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
        name = _name_in([part for part in parts if part not in days])
        if not days and not spans:
            years = {at: cell for at, cell in enumerate(row.cells) if re.fullmatch(r"(19|20)\d\d", cell)}
        elif len(days) == 2 and not years:
            spans.append(WrittenHoliday(row.line, name, days[0], days[1]))
        else:
            spans += [WrittenHoliday(row.line, name, day, day) for day in days]
    return spans


def _name_in(cells: list[str]) -> str:
    """Return the first text of a row without its year, so that "Shutdown 2023" and "Shutdown 2024" match."""
    texts = (re.sub(r"\s*\b(19|20)\d\d([/-]\d{2,4})?\b", "", cell).strip() for cell in cells)
    names = (text for text in texts if text.lower() not in FLAGS and re.search(r"[^\W\d_]", text))
    return next((name for name in names if not dates.is_weekday(name)), "")
