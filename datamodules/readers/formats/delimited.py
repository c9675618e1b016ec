"""Text with separators to a Table."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.formats.documents import Document
from datamodules.readers.formats.header_row import NUMBER, Header, Row, find_header
from datamodules.readers.table import NotReadings, Provenance, Table
from datamodules.readers.times.dates import is_stamp

SEPARATORS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", " ": "spaces"}
SAMPLE_LINES = 100
KEY_COLUMNS = 8
"""How many leading columns may hold names that look like whole numbers."""
PLAIN_NUMBERS = re.compile(r"(?:(?:-?(?:0|[1-9]\d{0,6})(?:\.\d+)?(?:e-?\d+)?)?(?:;|$))*")
SAMPLE_CHARACTERS = 300
"""How much of each line is sampled: enough to tell the separator, however wide the table."""


def split_sample(document: Document) -> tuple[str, list[Row]]:
    """Return the separator that cuts the first lines into the most dates and numbers, and their rows."""
    lines = [line for line in islice(_lines(document), SAMPLE_LINES) if line.strip()]
    if not lines:
        raise NotReadings(f"{document.source.path} is empty. Export it again with its readings.")

    def merit(separator: str) -> tuple[bool, int]:
        rows = [next(csv.reader([line[:SAMPLE_CHARACTERS]], delimiter=separator)) for line in lines[-20:]]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        clean = sum(len(cell) + 1 for cell in cells if NUMBER.fullmatch(cell) or is_stamp(cell))
        is_used = separator in "".join(lines[:-1] or lines)
        # Spaces also stand inside cells, so they separate only where nothing else does.
        return bool(clean) and is_used and separator != " ", clean + is_used

    separator = max(SEPARATORS, key=merit)
    return separator, list(islice(split_rows(document, separator), SAMPLE_LINES))


def split_rows(document: Document, separator: str) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    lines = map(_spaces_to_tabs, _lines(document)) if separator == " " else _lines(document)
    reader = csv.reader(lines, delimiter=separator.replace(" ", "\t"), skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            row = Row(line, list(map(str.strip, cells)), reader.line_num)
            if any(row.cells):
                yield row
            line = reader.line_num + 1
    except csv.Error:
        raise _unclosed_quote(document.source, line, next(islice(_lines(document), line - 1, None))) from None


def all_rows(document: Document) -> list[Row]:
    """Return all rows of a list, which may have a single column."""
    lines = [line for line in _lines(document) if line.strip()]
    if 2 * sum(is_stamp(line.strip()) for line in lines) >= len(lines):
        return list(split_rows(document, "\t"))
    return list(split_rows(document, max(";\t,|", key=lambda mark: sum(mark in line for line in lines))))


def read_delimited(document: Document, separator: str, sample: list[Row]) -> Table:
    source = replace(document.source, kind=f"text with {SEPARATORS[separator]}")
    if separator == " ":
        document = replace(document, content="".join(map(_spaces_to_tabs, _lines(document))).encode())
        sample = _join_date_and_time(sample)
    header = find_header(source, sample)
    document, delimiter = replace(document, source=source), separator.replace(" ", "\t")
    cells = _parse_clean(document, delimiter, header, _plain_columns(header, sample, separator))
    cells, repairs = _parse_any(document, delimiter, header) if cells is None else (cells, [])
    return header.table(source, cells, separator, repairs)


def _lines(document: Document) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(document.content), encoding="utf-8")


def _spaces_to_tabs(line: str) -> str:
    """Separate cells by tabs. A clock time stays with its date, and a unit in brackets with its name."""
    cells = re.findall(r'"[^"]*"|\S+(?: \d{1,2}:\d\d\S*(?: [AP]M)?| [(\[]\S+[)\]])?', line)
    return "\t".join(cells) + "\n"


def _join_date_and_time(sample: list[Row]) -> list[Row]:
    """Join a header's "Date" and "Time" into one name, as the rows have one cell for both."""
    both = re.compile(r"(?i)^(dat\w+)\t(time|zeit|heure)\t")
    return [replace(row, cells=both.sub(r"\1 \2\t", "\t".join(row.cells)).split("\t")) for row in sample]


def _plain_columns(header: Header, sample: list[Row], separator: str) -> set[str]:
    """Return the columns that pyarrow may parse as numbers, as they hold no names or unclear marks."""
    body = [row.cells for row in sample if row.line > header.last_line]
    rows = [cells for cells in body if len(cells) == len(header.names)]
    plain, shows_point = set(), False
    for column, (name, *cells) in enumerate(zip(header.names, *rows[:12], strict=True)):
        joined = ";".join(cells)
        could_be_a_key = column < KEY_COLUMNS and (not column or not re.search(r"\.0*[1-9]", joined))
        if rows and not could_be_a_key and PLAIN_NUMBERS.fullmatch(joined) and not _names_a_key(name):
            plain.add(name)
            shows_point = shows_point or bool(re.search(r"\.(?!\d{3}(;|$))", joined))
    return plain if shows_point or separator == "," else set()


def _names_a_key(name: str) -> bool:
    return headers.mentions(name, vocabulary.TIME, vocabulary.HOUR, vocabulary.IDENTIFIER, "unnamed")


def _body(document: Document, header: Header) -> tuple[pa.Buffer, bool]:
    """Return what follows the header, and whether it has quotes."""
    above = re.match(rb"(?:[^\r\n]*(?:\r\n?|\n|$)){%d}" % header.last_line, document.content)
    start = above.end() if above else 0
    return pa.py_buffer(document.content)[start:], document.content.find(b'"', start) >= 0


def _read(
    body: pa.Buffer, names: list[str], numbers: set[str], options: pyarrow.csv.ParseOptions, threads: bool
) -> pd.DataFrame:
    """Parse `numbers`. The rest stays text, so that 007 and 1,234 reach their own parsers."""
    block_size = max(1 << 22, len(names) << 12)
    types = {name: pa.float32() if name in numbers else pa.large_string() for name in names}
    reading = pyarrow.csv.ReadOptions(column_names=names, block_size=block_size, use_threads=threads)
    conversion = pyarrow.csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True)
    return pyarrow.csv.read_csv(pa.BufferReader(body), reading, options, conversion).to_pandas()


def _parse_clean(
    document: Document, separator: str, header: Header, numbers: set[str]
) -> pd.DataFrame | None:
    """Parse the body the fast way. Return None if a row is uneven, or one of `numbers` holds text."""
    body, has_quotes = _body(document, header)
    options = pyarrow.csv.ParseOptions(
        delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=False
    )
    try:
        cells = _read(body, header.names, numbers, options, threads=True)
    except pa.ArrowInvalid:
        return None if body.size else pd.DataFrame(columns=header.names)
    if has_quotes:
        _check_quotes(document, rows=header.last_line + len(cells))
    return cells.set_axis(pd.RangeIndex(len(cells)) + header.last_line + 1)


def _parse_any(document: Document, separator: str, header: Header) -> tuple[pd.DataFrame, list[str]]:
    body, has_quotes = _body(document, header)
    uneven: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[header.last_line + row.number] = row.text
        return "skip"

    options = pyarrow.csv.ParseOptions(
        delimiter=separator,
        newlines_in_values=has_quotes,
        ignore_empty_lines=False,
        invalid_row_handler=set_aside,
    )
    try:
        cells = _read(body, header.names, set(), options, threads=False)  # Threads would not number the rows.
    except pa.ArrowInvalid:
        _check_quotes(document, rows=0)
        raise NotReadings(f"{document.source.path} is not a table of readings. Export it as CSV.") from None
    lines = header.last_line + 1 + np.arange(len(cells) + len(uneven))
    if has_quotes:
        _check_quotes(document, rows=header.last_line + len(lines))
    cells.index = lines[~np.isin(lines, list(uneven))]
    return _with_uneven_rows(document.source, cells, uneven, separator) if uneven else (cells, [])


def _check_quotes(document: Document, rows: int) -> None:
    """Refuse a quote that is left open, which would swallow the lines after it."""
    if document.content.count(b"\n") <= rows:
        return
    opened: tuple[int, str] | None = None
    for line, text in enumerate(_lines(document), start=1):
        if opened and is_stamp(re.split(r"[,;\t|]", text)[0].strip('"')):
            break
        if text.count('"') % 2:
            opened = None if opened else (line, text)
    if opened:
        raise _unclosed_quote(document.source, *opened)


def _unclosed_quote(source: Provenance, line: int, text: str) -> Exception:
    return source.refusal(line, text, "opens a quote that is not closed. Close it, or remove it.")


def _with_uneven_rows(
    source: Provenance, cells: pd.DataFrame, uneven: dict[int, str], separator: str
) -> tuple[pd.DataFrame, list[str]]:
    """Add the uneven rows. Short ones are padded; long ones may end in empty cells, or be prose."""
    width, rows, short = cells.shape[1], [], []
    for line, text in uneven.items():
        row = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        is_data = len(row) != width and any(NUMBER.fullmatch(cell) or is_stamp(cell.strip()) for cell in row)
        if is_data and "".join(row[width:]).strip():
            raise source.refusal(
                line, text, f"has {len(row)} cells under a header of {width}. Quote cells with '{separator}'."
            )
        if is_data and len(row) < width:
            short.append(line)
        rows.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
    added = pd.DataFrame(rows, index=list(uneven), columns=cells.columns, dtype="str")
    note = f"Rows of {source.name} with too few cells, whose other columns count as empty: {len(short):,}"
    return pd.concat([cells, added]).sort_index(), [f"{note}, the first on line {short[0]}."] if short else []
