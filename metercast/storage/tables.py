"""Output tables, as CSV or Parquet by the file's suffix, written in chunks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from metercast.datamodules.readers.formulas import escape_formula
from metercast.storage.files import write_text, writing

LONGEST_HEADER = 2**16
Append = Callable[[Sequence[pa.Array]], None]


def time_column(times: pd.DatetimeIndex, path: Path) -> pa.Array:
    """Return the times as ISO 8601 text for CSV, and as timestamps for Parquet."""
    return pa.array(times if _is_parquet(path) else [time.isoformat() for time in times])


def name_column(names: Sequence[str], path: Path) -> pa.Array:
    """Return the names escaped for a spreadsheet, unless the file is Parquet."""
    return pa.array(names if _is_parquet(path) else [escape_formula(name) for name in names])


@contextmanager
def table_writer(path: Path, columns: Sequence[str], series: Sequence[str]) -> Iterator[Append]:
    """Yield a function that appends rows. The file appears only when the block succeeds."""
    with writing(path) as file, _appending(file, path, columns, series) as append:
        yield append


@contextmanager
def _appending(
    file: IO[bytes], path: Path, columns: Sequence[str], series: Sequence[str]
) -> Iterator[Append]:
    needs_quotes = any(mark in name for name in series for mark in ',"\r\n')
    writer: pyarrow.parquet.ParquetWriter | None = None

    def append(arrays: Sequence[pa.Array]) -> None:
        nonlocal writer
        table = pa.table(list(arrays), names=list(columns))
        if _is_parquet(path):
            writer = writer or pyarrow.parquet.ParquetWriter(file, table.schema)
            writer.write_table(table)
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


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a table of texts, times and figures."""
    write_tables({path: table})


def write_tables(tables: Mapping[Path, pd.DataFrame]) -> None:
    """Write several tables, of which none appears before all are written."""
    with ExitStack() as files:
        for path, table in tables.items():
            columns, texts = _formatted(table, path)
            files.enter_context(table_writer(path, list(table), texts))(columns)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Return what `write_table` would write to a CSV file."""
    file, path = BytesIO(), Path("table.csv")
    columns, texts = _formatted(table, path)
    with _appending(file, path, list(table), texts) as append:
        append(columns)
    return file.getvalue()


def read_columns(path: Path) -> list[str]:
    """Return the columns of a table as `table_writer` writes it, and none for a file that is no such."""
    try:
        if _is_parquet(path):
            return list(pyarrow.parquet.read_schema(path).names)
        with path.open("rb") as file:
            return file.readline(LONGEST_HEADER).decode().removesuffix("\n").split(",")
    except (OSError, ValueError):
        return []


def _formatted(table: pd.DataFrame, path: Path) -> tuple[list[pa.Array], list[str]]:
    """Return the columns as they are written, and the texts in them. Each is formatted only once."""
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
    return columns, texts


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    """Write a small table as CSV, without its index."""

    def escaped(cell: object) -> object:
        return escape_formula(cell) if isinstance(cell, str) else cell

    texts = frame.select_dtypes(exclude=["number", "bool"])
    cells = {name: pd.Series(map(escaped, texts[name]), frame.index, dtype=object) for name in texts}
    write_text(path, frame.assign(**cells).rename(columns=escaped).to_csv(index=False, lineterminator="\n"))


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"
