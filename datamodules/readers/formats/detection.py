"""Tell a file's format from its content, and hand it to that format's reader."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

from metercast.datamodules.addresses import is_address, is_database
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats import delimited, green_button, nem12, parquet, workbooks
from metercast.datamodules.readers.formats.documents import (
    Document,
    Upload,
    find_sources,
    open_file,
    open_upload,
)
from metercast.datamodules.readers.formats.encodings import as_utf8
from metercast.datamodules.readers.formats.header_row import Row
from metercast.datamodules.readers.stores.scan import side_table
from metercast.datamodules.readers.table import NotReadings, Source, Table, as_text
from metercast.datamodules.settings import Frame, SourceSettings

WORKBOOKS = (b"PK", b"\xd0\xcf\x11\xe0")
ALWAYS_ALLOWED_LINES = 1_100_000
"""A spreadsheet may export all of its rows, however few are filled."""
FEWEST_CHARACTERS_PER_LINE = 4
STRETCH = 4096
BLANKS = b' \t\r\n,;|"'


def read_tables(
    path: str, setting: str, settings: SourceSettings, conventions: Conventions, in_pieces: bool = False
) -> Iterator[Table | NotReadings]:
    """Yield a table per file, member of an archive, or sheet. A large Parquet file may come `in_pieces`."""
    if isinstance(path, Upload):
        for document in open_upload(path, conventions):
            yield from _tables(document, is_load=setting == "data.path")
        return
    if isinstance(path, Frame):
        yield parquet.read_frame(path, conventions)
        return
    for source in find_sources(path, setting, conventions, settings.files):
        if isinstance(source, NotReadings):
            yield source
        elif in_pieces and not is_address(path) and _is_parquet(source):
            yield from parquet.read_pieces(source, settings.named_covariates)
        else:
            parsed = map(partial(_tables, is_load=setting == "data.path"), open_file(source))
            # One ahead, so that a file's bytes are let go before its table is read.
            for tables, _ in pairwise(chain(parsed, [[]])):
                yield from tables


def read_list(path: str, setting: str, conventions: Conventions) -> tuple[Source, list[Row]]:
    """Return the filled rows of one small file that is a list, not a time series."""
    if isinstance(path, Upload):
        opened = list(open_upload(path, conventions))
    elif isinstance(path, Frame) or is_database(path):
        frame = path if isinstance(path, Frame) else side_table(path)
        return _rows_of(parquet.read_frame(frame, conventions))
    else:
        sources = find_sources(path, setting, conventions)
        opened = [found for source in sources if isinstance(source, Source) for found in open_file(source)]
    documents = [found for found in opened if isinstance(found, Document)]
    if len(documents) != 1:
        raise InputError(
            Message.of(
                Setting(setting), f" takes one file, but {path} holds {len(documents)}. Name the file."
            )
        )
    source, content = documents[0].source, documents[0].content
    if content.startswith(parquet.MAGIC):
        return _rows_of(parquet.read_parquet(source, content))
    if content.startswith(WORKBOOKS):
        source, rows = next(workbooks.sheets(documents[0]), (source, []))
    else:
        document = _text(documents[0], is_load=False)
        source, rows = document.source, delimited.all_rows(document)
    if not rows:
        raise InputError(Message.of(f"{path} is empty. Fill it in, or leave out ", Setting(setting), "."))
    return source, rows


def _is_parquet(source: Source) -> bool:
    with Path(source.path).open("rb") as file:
        return file.read(len(parquet.MAGIC)) == parquet.MAGIC


def _rows_of(table: Table) -> tuple[Source, list[Row]]:
    lines = table.cells.apply(as_text).itertuples()
    return table.source, [Row(0, list(table.cells)), *(Row(line, cells) for line, *cells in lines)]


def _tables(document: Document | NotReadings, is_load: bool) -> list[Table | NotReadings]:
    if isinstance(document, NotReadings):
        return [document]
    try:
        if document.content.startswith(parquet.MAGIC):
            return [parquet.read_parquet(document.source, document.content)]
        if document.content.startswith(WORKBOOKS) and b"\0" in document.content[:4096]:
            return workbooks.read_workbook(document)
        document = _text(document, is_load)
        if document.content[:4096].lstrip().startswith(b"<"):
            return [green_button.read_green_button(document)]
        separator, sample = delimited.split_sample(document)
        if nem12.is_meter_data_file(sample):
            return [nem12.read_nem12(document.source, delimited.split_rows(document, separator))]
        return [delimited.read_delimited(document, separator, sample)]
    except NotReadings as refusal:
        return [refusal]


def _text(document: Document, is_load: bool) -> Document:
    """Decode a text. Refuse a flood of empty lines, each of which would cost as much as a reading."""
    if document.content.startswith(b"SQLite format 3"):
        path = document.source.path
        raise NotReadings(f"{path} is a database. Name a table in it, as in sqlite:///{path}#readings.")
    document = as_utf8(document, is_load)
    path, content = document.source.path, document.content
    if b"\0" in content[:4096] or content[:4096].lstrip().startswith((b"{", b"[{", b"%PDF")):
        raise NotReadings(
            f"{path} is not CSV, Excel, Parquet, Green Button XML, gzip or zip. Save it as one of these, or "
            + Message("name its encoding, as in {data.encoding:utf-16-le}.")
        )
    if (at := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, at) + 1
        raise InputError(
            f"{path} has NUL bytes from line {line} on, as a half-copied file does. Copy it again."
        )
    # A large file is judged by a thousand stretches from all over it.
    stride = max(STRETCH, len(content) // 1000)
    sample = b"".join(content[start : start + STRETCH] for start in range(0, len(content), stride))
    lines = max(sample.count(b"\n"), sample.count(b"\r"))
    is_flood = len(sample.translate(None, BLANKS)) < FEWEST_CHARACTERS_PER_LINE * lines
    if is_flood and lines * len(content) > ALWAYS_ALLOWED_LINES * len(sample):
        raise InputError(
            f"The lines of {path} are mostly empty, above the limit of {ALWAYS_ALLOWED_LINES:,} for such a "
            "file. Delete the empty lines, or export it again."
        )
    return document
