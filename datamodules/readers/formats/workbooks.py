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
        formulas = _survey(document) if document.content.startswith(b"PK") else {}
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(document.content))
        for number, name in enumerate(workbook.sheet_names, start=1):
            cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = [Row(line, [_as_text(cell) for cell in row]) for line, row in enumerate(cells, start=1)]
            source = Source(f"{path} (sheet {name})", f"{label}/{name}", document.source.conventions, "Excel")
            for letters, line in formulas.get(f"xl/worksheets/sheet{number}.xml", {}).items():
                heading = next(filter(None, (row.cell(_number(letters) - 1) for row in rows[:line])), letters)
                source.warn(
                    f"Column '{heading}' of {source.name} has formulas without values, as in "
                    f"{letters}{line}, which count as empty. Open and save the workbook, to store them."
                )
            if filled := [row for row in rows if any(row.cells)]:
                yield source, filled
    except (CalamineError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is a damaged workbook, or needs a password. Open it, and save it as .xlsx or CSV."
        ) from None


def _survey(document: Document) -> dict[str, dict[str, int]]:
    """Return each sheet's columns with a formula that has no value, and the row of one.

    A huge sheet is refused. It is read as one rectangle, so a stray far cell would fill the memory.
    """
    archive, formulas = zipfile.ZipFile(io.BytesIO(document.content)), {}
    for name in archive.namelist():
        text = archive.read(name).decode(errors="replace") if "worksheets/" in name else ""
        corner = re.search(r'dimension ref="(?:\w+:)?([A-Z]+)(\d+)"', text[:4096])
        if corner and _number(corner[1]) * int(corner[2]) > MOST_SHEET_CELLS:
            raise InputError(
                f"A sheet of {document.source.path} reaches to cell {corner[1]}{corner[2]}, beyond the limit "
                f"of {MOST_SHEET_CELLS:,} cells. Delete the stray cells, or save it as CSV."
            )
        formulas[name] = {letters: int(line) for letters, line in reversed(BARE_FORMULA.findall(text))}
    return formulas


def _number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.date) and cell.isoformat()[:10] in ("1899-12-31", "1900-01-01"):
        return "24:00"  # Spreadsheets store that time as their first day.
    if isinstance(cell, datetime.timedelta):
        minutes = round(cell.total_seconds() / 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}"
    return str(cell).strip()
