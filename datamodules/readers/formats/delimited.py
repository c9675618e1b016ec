"""Text with separators to a Table."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import pandas as pd
import pyarrow as pa
from pyarrow.csv import ConvertOptions, InvalidRow, ParseOptions, ReadOptions, read_csv

from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.formats.blocks import table_below
from metercast.datamodules.readers.formats.documents import Document
from metercast.datamodules.readers.formats.header_row import NUMBER, Header, Row, find_header, has_values
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.dates import is_stamp
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.table import NotReadings, Source, Table, column_names

SEPARATORS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", " ": "spaces"}
SAMPLE_LINES = 100
MOST_COLUMNS = 200_000
KEY_COLUMNS = 8
"""How many leading columns may hold names that look like whole numbers."""
KEYS = (vocabulary.TIME, vocabulary.HOUR, vocabulary.IDENTIFIER, "unnamed")
MOST_NARROW_COLUMNS = 20
LABELS = pa.dictionary(pa.int32(), pa.string())
"""The text of a narrow table, in which each meter and time is stored and parsed once."""
BLOCK = 2**24
SPLIT_NUMBER = re.compile(r",-?\d+,\d+(,[^\d,]*)*$")
PLAIN_NUMBERS = re.compile(r"(?:(?:-?(?:0|[1-9]\d{0,6})(?:\.\d+)?(?:e-?\d+)?)?(?:;|$))*")
SAMPLE_CHARACTERS = 300
"""How much of each line is sampled: enough to tell the separator, however wide the table."""


def split_sample(document: Document) -> tuple[str, list[Row]]:
    """Return the separator that cuts the first lines into the most dates and numbers, and their rows."""
    lines = [line for line in islice(_lines(document), SAMPLE_LINES) if line.strip()]
    if not lines:
        raise NotReadings(f"{document.source.path} is empty. Export it again with its readings.")

    if max(line.count(mark) for line in lines[:5] for mark in SEPARATORS) >= MOST_COLUMNS:
        raise InputError(
            f"{document.source.path} has more columns than the limit of {MOST_COLUMNS:,} for text. Save it "
            "as Parquet, or with a row for each meter and time."
        )

    def merit(separator: str) -> tuple[bool, int]:
        rows = [next(csv.reader([line[:SAMPLE_CHARACTERS]], delimiter=separator)) for line in lines[-20:]]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        clean = sum(len(cell) + 1 for cell in cells if NUMBER.fullmatch(cell) or is_stamp(cell))
        is_used = separator in "".join(lines[:-1] or lines)
        # Spaces also stand inside cells, so they separate only where nothing else does.
        return bool(clean) and is_used and separator != " ", clean + is_used

    separator = document.source.conventions.separator or max(SEPARATORS, key=merit)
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
    source, content = replace(document.source, kind=f"text with {SEPARATORS[separator]}"), document.content
    if separator == " ":
        content = "".join(map(_spaces_to_tabs, _lines(document))).encode()
        sample = _join_date_and_time(sample)
    document, header = Document(source, content), find_header(source, sample)
    if separator == ",":
        document, header = _with_numbers_joined(document, header, sample)
    types = _types(header, sample, separator) if source.conventions.decimal != "comma" else {}
    cells = _parse(document, separator.replace(" ", "\t"), header, types)
    return table_below(source, header, cells, separator)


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


def _with_numbers_joined(document: Document, header: Header, sample: list[Row]) -> tuple[Document, Header]:
    """Quote numbers such as 7,23 where they make rows outgrow the header, if the user says what they are."""
    names = [name for name in header.names if not name.startswith("unnamed ") or name == header.names[0]]
    long = [row for row in sample if row.line > header.last_line and any(row.cells[len(names) :])]
    are_flags = {row.cells[-1] for row in long} <= {"0", "1"}
    if are_flags or not all(SPLIT_NUMBER.search(",".join(row.cells)) for row in long):
        return document, header
    if not document.source.conventions.decimal:
        cause = f"has {len(long[0].cells)} cells under a header of {len(names)}: commas split its numbers."
        raise Question(
            document.source.refusal(long[0].line, ",".join(long[0].cells), cause).message,
            [
                Candidate.giving("decimal commas", decimal="comma"),
                Candidate.giving("thousands", decimal="point"),
            ],
        )
    lines = list(_lines(document))
    for at, line in enumerate(lines[header.last_line :], start=header.last_line):
        if (surplus := len(next(csv.reader([line]), [])) - len(names)) > 0:
            pairs = rf"(?:,-?\d+,\d+){{{surplus}}}(?=(?:,[^\d,]*)*$)"
            lines[at] = re.sub(pairs, lambda run: re.sub(r"(-?\d+,\d+)", r'"\1"', run[0]), line, count=1)
    return replace(document, content="".join(lines).encode()), replace(header, names=names)


def _types(header: Header, sample: list[Row], separator: str) -> dict[str, pa.DataType]:
    """Return the columns that pyarrow may parse as numbers, as they hold no names or unclear marks."""
    body = (row.cells for row in sample if row.line > header.last_line)
    rows = [cells for cells in body if len(cells) == len(header.names)]
    types, shows_point = {}, separator == ","
    for column, (name, *cells) in enumerate(zip(header.names, *rows[:12], strict=True)):
        joined = ";".join(cells)
        could_be_a_key = column < KEY_COLUMNS and (not column or not re.search(r"\.0*[1-9]", joined))
        if rows and PLAIN_NUMBERS.fullmatch(joined) and not (could_be_a_key or headers.mentions(name, *KEYS)):
            numbers = [float(cell) for cell in cells if cell]
            # The differences of running totals need more digits than float32 has.
            is_exact = len(header.names) <= MOST_NARROW_COLUMNS or numbers == sorted(numbers)
            types[name] = pa.float64() if is_exact else pa.float32()
            shows_point = shows_point or bool(re.search(r"\.(?!\d{3}(;|$))", joined))
    return types if shows_point else {}


def _parse(document: Document, separator: str, header: Header, types: dict[str, pa.DataType]) -> pd.DataFrame:
    """Parse the body. Only `types` become numbers, so that 007 and 1,234 reach their own parsers."""
    above = re.match(rb"(?:[^\r\n]*(?:\r\n?|\n|$)){%d}" % header.last_line, document.content)
    start, names, uneven = above.end() if above else 0, header.names, dict[int, str]()
    body, has_quotes = pa.py_buffer(document.content)[start:], document.content.find(b'"', start) >= 0

    def set_aside(row: InvalidRow) -> str:
        uneven[header.last_line + row.number] = row.text
        return "skip"

    def read(types: dict[str, pa.DataType], is_tidy: bool) -> pd.DataFrame:
        text = LABELS if is_tidy and len(names) <= MOST_NARROW_COLUMNS else pa.large_string()
        reading = ReadOptions(column_names=names, block_size=max(BLOCK, len(names) << 12))
        parsing = ParseOptions(delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=False)
        if not is_tidy:
            parsing.invalid_row_handler, reading.use_threads = set_aside, False  # to number the rows
        conversion = ConvertOptions(check_utf8=False, null_values=[""], strings_can_be_null=True)
        conversion.column_types = dict.fromkeys(names, text) | types
        return read_csv(pa.BufferReader(body), reading, parsing, conversion).to_pandas(self_destruct=True)

    for attempt in ((types, True), ({}, False)):
        with suppress(pa.ArrowInvalid):
            cells = read(*attempt) if body.size else pd.DataFrame(columns=names)
            pa.default_memory_pool().release_unused()
            lines = pd.RangeIndex(len(cells) + len(uneven)) + header.last_line + 1
            if has_quotes:
                _check_quotes(document, rows=header.last_line + len(lines))
            cells.index = lines.drop(list(uneven)) if uneven else lines
            return _with_uneven_rows(document.source, cells, uneven, separator) if uneven else cells
    _check_quotes(document, rows=0)
    raise NotReadings(f"{document.source.path} is not a table of readings. Export it as CSV.")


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


def _unclosed_quote(source: Source, line: int, text: str) -> Exception:
    return source.refusal(line, text, "opens a quote that is not closed. Close it, or remove it.")


def _with_uneven_rows(source: Source, cells: pd.DataFrame, uneven: dict[int, str], mark: str) -> pd.DataFrame:
    """Add the uneven rows. Short ones are padded; long ones end in prose, or follow a wider header."""
    width, rows, short = cells.shape[1], [], []
    for line, text in uneven.items():
        try:
            row = [
                cell.strip() for cell in next(csv.reader([text], delimiter=mark, skipinitialspace=True), [])
            ]
        except csv.Error:
            raise source.refusal(line, text, "is no row of this table. Correct or delete it.") from None
        if not has_values(row):
            width = len(row) if len(list(filter(None, row))) > 1 else width
        elif any(row[width:]) and has_values(row[width - 1 :]) and any(map(is_stamp, row)):
            problem = f"has {len(row)} cells under a header of {width}. Quote cells with '{mark}'."
            raise source.refusal(line, text, problem)
        elif len(row) < width and any(map(is_stamp, row)):
            short.append(line)
        rows.append(dict(enumerate(cell or None for cell in row[: max(width, cells.shape[1])])))
    if short:
        note = f"Rows of {source.name} with too few cells, whose other columns count as empty: {len(short):,}"
        source.note("short_rows", f"{note}, the first on line {short[0]}.")
    added = pd.DataFrame(rows, index=list(uneven), dtype="str")
    added.columns = column_names([*cells, *[""] * added.shape[1]][: added.shape[1]])
    return pd.concat([cells, added]).sort_index()
