"""Decode a file and find the table in it."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from datamodules.errors import InputError, list_names, suggest

SEPARATORS = ";\t|,"  # The comma comes last, since it may be a decimal mark.
SAMPLE_LINES = 200
DATE = re.compile(
    r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}"  # 2024-03-01, 1.3.24
    r"|\d{1,2}[-/. ]+[A-Za-z]{3,9}[-/., ]+\d{2,4}"  # 1-Mar-24
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}).*"  # March 1, 2024
)
NUMBER = re.compile(r"[-+]?[\d.,]+")


@dataclass(frozen=True)
class Table:
    path: Path
    cells: pd.DataFrame
    """Text if read from text. The index is the line, or the row of a Parquet file, counted from 1."""
    separator: str | None
    """None for Parquet."""

    def place(self, line: int) -> str:
        return f"{self.path}, {'line' if self.separator else 'row'} {line}"

    def column(self, name: str, setting: str) -> str:
        """The column that a setting names, whatever its case."""
        found = self.find(name)
        if found is None:
            raise InputError(
                f"{self.path} has no column '{name}' ({setting}). {suggest(name, self.cells.columns)}"
            )
        return found

    def find(self, name: str) -> str | None:
        if name in self.cells:
            return name
        return next((column for column in self.cells if column.lower() == name.strip().lower()), None)


def read_table(path: Path, setting: str) -> Table:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give {setting} a CSV or Parquet file.")
    if not path.exists():
        raise InputError(f"There is no file {path}. Check {setting}.")
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    table = _read_parquet(path) if is_parquet else _read_text(path)
    if table.cells.empty:
        raise InputError(f"{path} has no rows of data. Export it again with its readings.")
    return table


def _read_parquet(path: Path) -> Table:
    try:
        cells = pd.read_parquet(path)
    except (pa.ArrowException, OSError):
        raise InputError(f"{path} is a damaged Parquet file. Export it again.") from None
    if isinstance(cells.index, pd.DatetimeIndex) or any(cells.index.names):
        cells = cells.reset_index(allow_duplicates=True)
    cells.columns = _column_names(path, [str(name) for name in cells.columns])
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(path, cells, None)


def _read_text(path: Path) -> Table:
    content = _as_utf8(path)
    with io.TextIOWrapper(io.BytesIO(content), encoding="utf-8") as text:
        sample = list(islice(text, SAMPLE_LINES))
    try:
        separator, rows = _split_sample(path, sample)
    except csv.Error:
        raise InputError(f"{path} is not a table of readings. Export it as CSV or Parquet.") from None
    header = _find_header(path, rows)
    width = max(len(row) for row in rows[header : header + 2])
    names = _column_names(path, rows[header] + [""] * (width - len(rows[header])))
    cells = _parse(path, content, separator, names, skip=header + 1)
    cells.index = pd.RangeIndex(header + 2, header + 2 + len(cells))
    cells[names[0]] = cells[names[0]].str.strip()  # So that a line of spaces is an empty row.
    filled = (cells != "").to_numpy()
    unnamed = np.array([not name.strip() for name in rows[header]] + [True] * (width - len(rows[header])))
    # Footers stay for now: only the time column tells them from readings.
    return Table(path, cells.loc[filled.any(axis=1), filled.any(axis=0) | ~unnamed], separator)


def _as_utf8(path: Path) -> bytes:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    if b"\0" in content[:4096] or content.lstrip().startswith((b"<", b"{")):
        raise InputError(f"{path} is neither CSV nor Parquet. Unpack it, or save it as one of these.")
    if content.isascii():
        return content
    try:
        return content.decode("utf-8-sig").encode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace").encode()


def _split_sample(path: Path, lines: list[str]) -> tuple[str, list[list[str]]]:
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty. Export it again with its readings.")
    for separator in SEPARATORS:
        rows = [next(csv.reader([line], delimiter=separator), []) for line in lines]
        widths = Counter(len(row) > 1 for row in rows if "".join(row).strip())
        if widths[True] > widths[False]:
            return separator, rows
    raise InputError(
        f"{path} has only one column. It needs a time and a load column, separated by commas, "
        "semicolons or tabs."
    )


def _find_header(path: Path, rows: list[list[str]]) -> int:
    """The fullest row, with the fewest numbers, above the first row of data."""
    first = _first_data_row(rows)
    if first == 0:
        raise InputError(f"{path} has no header. Add a first line that names the columns.")

    def header_likeness(line: int) -> tuple[int, int, int]:
        cells = [cell.strip() for cell in rows[line] if cell.strip()]
        return len(cells), -sum(bool(NUMBER.fullmatch(cell)) for cell in cells), line

    return max(range(first or 1), key=header_likeness)


def _first_data_row(rows: list[list[str]]) -> int | None:
    filled = [line for line, row in enumerate(rows) if "".join(row).strip()]
    for pattern in (DATE, NUMBER):
        for column in range(min(12, max(map(len, rows)))):
            matching = [
                line
                for line in filled
                if column < len(rows[line]) and pattern.fullmatch(rows[line][column].strip())
            ]
            if matching and 2 * len(matching) >= len(filled):
                # A title such as "Created,2024-01-01" matches too, but the row after it does not.
                following = dict(pairwise(filled))
                return next((line for line in matching if following.get(line) in matching), matching[0])
    return None


def _column_names(path: Path, header: list[str]) -> list[str]:
    names = [
        unicodedata.normalize("NFC", name.strip()) or f"unnamed {number}"
        for number, name in enumerate(header, start=1)
    ]
    if doubled := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{path} has several columns named {list_names(doubled, 5)}. Give each its own name."
        )
    return names


def _parse(path: Path, content: bytes, separator: str, names: list[str], skip: int) -> pd.DataFrame:
    """All cells as text, so that names such as 007 and marks such as 1,234 reach their own parsers."""
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=skip, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas()
    except pa.ArrowInvalid:
        return _parse_ragged(path, content.decode(), separator, names, skip)


def _parse_ragged(path: Path, text: str, separator: str, names: list[str], skip: int) -> pd.DataFrame:
    """The slow way, for rows of unequal length, which pyarrow refuses."""
    reader = csv.reader(islice(io.StringIO(text, newline=None), skip, None), delimiter=separator)
    rows = []
    try:
        for row in reader:
            if any(row[len(names) :]):
                raise InputError(
                    f"{path}, line {skip + reader.line_num} has {len(row)} cells under a header of "
                    f"{len(names)}: '{separator.join(row)[:60]}'. Quote cells that contain '{separator}'."
                )
            rows.append(row[: len(names)] + [""] * (len(names) - len(row)))
    except csv.Error:
        raise InputError(f"{path} has a quote that is never closed, after line {skip + len(rows)}.") from None
    return pd.DataFrame(rows, columns=names, dtype="str")
