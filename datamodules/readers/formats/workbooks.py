"""Excel and OpenDocument workbooks: a Table per sheet."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.formats.blocks import table_below
from metercast.datamodules.readers.formats.documents import Document
from metercast.datamodules.readers.formats.header_row import Row, find_header
from metercast.datamodules.readers.table import NotReadings, Source, Table

MOST_SHEET_CELLS = 100_000_000
SAMPLE_ROWS = 200
BARE_FORMULA = re.compile(r'<c r="([A-Z]+)(\d+)"(?![^>]*"str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
FILLED_CELL = re.compile(r'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')
FROM_1904 = re.compile(rb'date1904="(1|true)"')


def read_workbook(document: Document) -> list[Table | NotReadings]:
    tables: list[Table | NotReadings] = []
    for source, rows in sheets(document):
        try:
            header = find_header(source, rows[:SAMPLE_ROWS])
            data = [row for row in rows if row.line > header.last_line]
            texts = [[cell or None for cell in row.cells] for row in data]
            cells = pd.DataFrame(texts, index=[row.line for row in data], columns=header.names, dtype="str")
            tables.append(table_below(source, header, cells))
        except NotReadings as refusal:
            tables.append(refusal)
    return tables or [NotReadings(f"{document.source.path} is empty. Export it again with its readings.")]


def sheets(document: Document) -> Iterator[tuple[Source, list[Row]]]:
    """Yield the filled rows of each sheet that has any, as text."""
    path, label = document.source.path, document.source.label
    try:
        formulas, day_zero = (
            _survey(document) if document.content.startswith(b"PK") else ({}, Source.day_zero)
        )
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(document.content))
        for number, name in enumerate(workbook.sheet_names, start=1):
            cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = [
                Row(line, [_as_text(cell, day_zero) for cell in row])
                for line, row in enumerate(cells, start=1)
            ]
            source = Source(
                f"{path} (sheet {name})",
                f"{label}/{name}",
                document.source.conventions,
                "Excel",
                day_zero=day_zero,
            )
            for letters, line in formulas.get(f"xl/worksheets/sheet{number}.xml", {}).items():
                heading = next(filter(None, (row.cell(_number(letters) - 1) for row in rows[:line])), letters)
                source.note(
                    "formulas_without_values",
                    f"Column '{heading}' of {source.name} has formulas without values, as in "
                    f"{letters}{line}, which count as empty. Open and save the workbook, to store them.",
                    "warning",
                )
            if filled := [row for row in rows if any(row.cells)]:
                yield source, filled
    except (CalamineError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is a damaged workbook, or needs a password. Open it, and save it as .xlsx or CSV."
        ) from None


def _survey(document: Document) -> tuple[dict[str, dict[str, int]], str]:
    """Return each sheet's columns with a formula that has no value, and the workbook's day zero."""
    archive, formulas = zipfile.ZipFile(io.BytesIO(document.content)), {}
    for name in (name for name in archive.namelist() if "worksheets/" in name):
        text = archive.read(name).decode(errors="replace")
        _check_size(document.source, text)
        formulas[name] = {letters: int(line) for letters, line in reversed(BARE_FORMULA.findall(text))}
    is_from_1904 = "xl/workbook.xml" in archive.namelist() and FROM_1904.search(
        archive.read("xl/workbook.xml")
    )
    return formulas, "1904-01-01" if is_from_1904 else Source.day_zero


def _check_size(source: Source, sheet: str) -> None:
    """Refuse a huge sheet. It is read as one rectangle, so a stray far cell would fill the memory."""
    cells = FILLED_CELL.findall(sheet)
    letters = max({letters for letters, _ in cells}, key=_number, default="A")
    line = max((int(line) for _, line in cells), default=1)
    if _number(letters) * line > MOST_SHEET_CELLS:
        raise InputError(
            f"A sheet of {source.path} reaches to cell {letters}{line}, beyond the limit of "
            f"{MOST_SHEET_CELLS:,} cells. Delete the stray cells, or save it as CSV."
        )


def _number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _as_text(cell: object, day_zero: str) -> str:
    """Write a cell as a CSV file would. Times are rounded to seconds, as filling them down leaves errors."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    elif isinstance(cell, datetime.date):
        moment = (
            cell if isinstance(cell, datetime.datetime) else datetime.datetime.combine(cell, datetime.time())
        )
        # A time of 24:00 or more is stored as a date just after the day zero.
        if moment.year <= int(day_zero[:4]) + 1:
            cell = max(moment - datetime.datetime.fromisoformat(day_zero), datetime.timedelta(1))
        elif moment.microsecond >= 990_000 or 0 < moment.microsecond < 10_000:
            cell = (moment + datetime.timedelta(milliseconds=10)).replace(microsecond=0)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return str(cell).strip()
