"""Output tables, as CSV or Parquet by the file's suffix, written in chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from metercast.datamodules.buckets import AnyPath
from metercast.datamodules.readers.formulas import escape_formula
from metercast.storage.files import write_text, writing

LONGEST_HEADER = 2**16
Append = Callable[[Sequence[pa.Array]], None]


def time_column(times: pd.DatetimeIndex, path: AnyPath) -> pa.Array:
    """Return the times as ISO 8601 text for CSV, and as timestamps that Spark can read for Parquet."""
    return pa.array(times.as_unit("us") if _is_parquet(path) else [time.isoformat() for time in times])


def name_column(names: Sequence[str], path: AnyPath) -> pa.Array:
    """Return the names escaped for a spreadsheet, unless the file is Parquet."""
    return pa.array(names if _is_parquet(path) else [escape_formula(name) for name in names], pa.string())


@contextmanager
def table_writer(path: AnyPath, columns: Sequence[str], series: Sequence[str]) -> Iterator[Append]:
    """Yield a function that appends rows. The file appears only when the block succeeds."""
    with writing(path) as file, _appending(file, path, columns) as append:
        yield partial(append, needs_quotes=_needs_quotes(series))


@contextmanager
def frame_writer(path: AnyPath, columns: Sequence[str]) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Like `table_writer`, for DataFrames of texts, times and figures."""
    with writing(path) as file, _appending(file, path, columns) as append:
        yield lambda table: append(*_formatted(table[list(columns)], path))


@contextmanager
def _appending(file: IO[bytes], path: AnyPath, columns: Sequence[str]) -> Iterator[Callable[..., None]]:
    writer: pyarrow.parquet.ParquetWriter | None = None

    def append(arrays: Sequence[pa.Array], needs_quotes: bool) -> None:
        nonlocal writer
        table = pa.table(list(arrays), names=list(columns))
        if _is_parquet(path):
            writer = writer or pyarrow.parquet.ParquetWriter(file, table.schema)
            writer.write_table(table.cast(writer.schema))
        else:
            quoting = "needed" if needs_quotes else "none"
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
            pyarrow.csv.write_csv(table, file, options)
        file.flush()  # A full disk must show before any of several tables takes its place.

    if not _is_parquet(path):
        file.write((",".join(columns) + "\n").encode())
    try:
        yield append
    finally:
        if writer:
            writer.close()


def write_table(path: AnyPath, table: pd.DataFrame) -> None:
    """Write a table of texts, times and figures."""
    with frame_writer(path, list(table)) as append:
        append(table)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Return what `write_table` would write to a CSV file."""
    file, path = BytesIO(), Path("table.csv")
    with _appending(file, path, list(table)) as append:
        append(*_formatted(table, path))
    return file.getvalue()


def read_columns(path: AnyPath) -> list[str]:
    """Return the columns of a table as `table_writer` writes it, and none for a file that is no such."""
    try:
        with path.open("rb") as file:
            if _is_parquet(path):
                return list(pyarrow.parquet.read_schema(file).names)
            return file.read(LONGEST_HEADER).partition(b"\n")[0].decode().split(",")
    except (OSError, ValueError):
        return []


def _needs_quotes(texts: Sequence[str]) -> bool:
    return any(mark in text for text in texts for mark in ',"\r\n')


def _formatted(table: pd.DataFrame, path: AnyPath) -> tuple[list[pa.Array], bool]:
    """Return the columns as they are written, and whether they need quotes. Each text is formatted once."""
    columns, texts = [], []
    for _, cells in table.items():
        if pd.api.types.is_numeric_dtype(cells):
            columns.append(pa.array(cells.to_numpy(), from_pandas=True))
            continue
        positions, distinct = pd.factorize(cells)
        if isinstance(distinct, pd.DatetimeIndex):
            formatted = time_column(distinct, path)
        else:
            formatted = name_column(list(distinct), path)
            texts += list(distinct)
        columns.append(formatted.take(pa.array(positions, mask=positions < 0)))
    return columns, _needs_quotes(texts)


def write_frame(path: AnyPath, frame: pd.DataFrame) -> None:
    """Write a small table as CSV, without its index."""

    def escaped(cell: object) -> object:
        return escape_formula(cell) if isinstance(cell, str) else cell

    texts = frame.select_dtypes(exclude=["number", "bool"])
    cells = {name: pd.Series(map(escaped, texts[name]), frame.index, dtype=object) for name in texts}
    write_text(path, frame.assign(**cells).rename(columns=escaped).to_csv(index=False, lineterminator="\n"))


def _is_parquet(path: AnyPath) -> bool:
    return path.suffix.lower() == ".parquet"
