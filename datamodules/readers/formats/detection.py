"""Tell a file's format from its content, and hand it to that format's reader."""

import codecs
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

from datamodules.errors import InputError
from datamodules.readers.formats import delimited, green_button, nem12, workbooks
from datamodules.readers.formats.documents import CHUNK, Document, find_sources, open_documents, open_file
from datamodules.readers.formats.frames import read_frame
from datamodules.readers.formats.header_row import Row
from datamodules.readers.formats.parquet import read_parquet, read_pieces
from datamodules.readers.table import NotReadings, Provenance, Table, as_text
from datamodules.settings import Frame

PARQUET = b"PAR1"
WORKBOOKS = (b"PK", b"\xd0\xcf\x11\xe0")
ALWAYS_ALLOWED_LINES = 1_100_000
"""A spreadsheet may export all of its rows, however few are filled."""
FEWEST_CHARACTERS_PER_LINE = 4
BLANKS = b' \t\r\n,;|"'


def read_tables(path: str, setting: str, others: Collection[str] = ()) -> Iterator[Table | NotReadings]:
    """Yield every table under a path: one per file, member of an archive, or sheet."""
    if isinstance(path, Frame):
        return iter([read_frame(path)])
    return _tables_of(open_documents(path, setting, others))


def read_in_pieces(
    path: str, setting: str, others: Collection[str], covariates: Collection[str]
) -> Iterator[Table | NotReadings]:
    """Yield the tables under a path as `read_tables` does, but several for a large Parquet file."""
    for source in find_sources(path, setting, others):
        if isinstance(source, NotReadings):
            yield source
            continue
        with Path(source.path).open("rb") as file:
            is_parquet = file.read(len(PARQUET)) == PARQUET
        try:
            if is_parquet:
                yield from read_pieces(source, Path(source.path), covariates)
            else:
                yield from _tables_of(open_file(source))
        except NotReadings as refusal:
            yield refusal


def _tables_of(documents: Iterator[Document | NotReadings]) -> Iterator[Table | NotReadings]:
    for document in documents:
        if isinstance(document, NotReadings):
            yield document
            continue
        try:
            tables = _tables(document)
        except NotReadings as refusal:
            tables = [refusal]
        del document  # Its bytes need not stay while the table is parsed.
        while tables:
            yield tables.pop(0)


def read_list(path: str, setting: str) -> tuple[Provenance, list[Row]]:
    """Return the filled rows of one small file that is a list, not a time series."""
    if isinstance(path, Frame):
        return _rows_of(read_frame(path))
    documents = [found for found in open_documents(path, setting) if isinstance(found, Document)]
    if len(documents) != 1:
        raise InputError(
            f"{setting} takes one file, but {path} holds {len(documents)}. Name the file itself."
        )
    source, content = documents[0].source, documents[0].content
    if content.startswith(PARQUET):
        return _rows_of(read_parquet(source, content))
    if content.startswith(WORKBOOKS):
        source, rows = next(iter(workbooks.sheets(documents[0])), (source, []))
    else:
        rows = delimited.all_rows(_as_utf8(documents[0]))
    if not rows:
        raise InputError(f"{path} is empty. Fill it in, or leave out {setting}.")
    return source, rows


def _rows_of(table: Table) -> tuple[Provenance, list[Row]]:
    lines = table.cells.apply(as_text).itertuples()
    return table.source, [Row(0, list(table.cells)), *(Row(line, cells) for line, *cells in lines)]


def _tables(document: Document) -> list[Table | NotReadings]:
    if document.content.startswith(PARQUET):
        return [read_parquet(document.source, document.content)]
    if document.content.startswith(WORKBOOKS) and b"\0" in document.content[:4096]:
        return workbooks.read_workbook(document)
    document = _as_utf8(document)
    if document.content[:4096].lstrip().startswith(b"<"):
        return [green_button.read_green_button(document)]
    separator, sample = delimited.split_sample(document)
    if nem12.is_meter_data_file(sample):
        return [nem12.read_nem12(document.source, delimited.split_rows(document, separator))]
    return [delimited.read_delimited(document, separator, sample)]


def _as_utf8(document: Document) -> Document:
    content = document.content
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    elif b"\0" in content[:4096] or content[:4096].lstrip().startswith((b"{", b"[{", b"%PDF")):
        raise NotReadings(
            f"{document.source.path} is not CSV, Excel, Parquet, Green Button XML, gzip or zip. "
            "Save it as one of these."
        )
    elif not content.isascii():
        try:
            content = content.decode("utf-8-sig").encode()
        except UnicodeDecodeError:
            content = content.decode("cp1252", errors="replace").encode()
    _check_lines(document.source, content)
    return replace(document, content=content)


def _check_lines(source: Provenance, content: bytes) -> None:
    """Refuse a flood of empty lines, each of which would cost as much as a reading."""
    lines = max(content.count(b"\n"), content.count(b"\r"))
    if lines <= ALWAYS_ALLOWED_LINES:
        return
    chunks = (content[start : start + CHUNK] for start in range(0, len(content), CHUNK))
    filled = accumulate(len(chunk.translate(None, BLANKS)) for chunk in chunks)
    if all(characters < FEWEST_CHARACTERS_PER_LINE * lines for characters in filled):
        raise InputError(
            f"{source.path} has {lines:,} lines that are mostly empty, above the limit of "
            f"{ALWAYS_ALLOWED_LINES:,} for such a file. Delete the empty lines, or export it again."
        )
