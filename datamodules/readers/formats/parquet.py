"""Parquet files and DataFrames as Tables: whole, or in pieces that each fit in memory."""

import io
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow.parquet import FileMetaData, ParquetFile, read_metadata

from metercast.datamodules.addresses import is_address
from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.table import NotReadings, Source, Table, column_names
from metercast.datamodules.settings import Frame

MAGIC = b"PAR1"
CELLS_PER_PIECE = 2**23
FEWEST_COLUMNS_OF_METERS = 200
ALWAYS_UNPACKED_CELLS = 50_000_000
MOST_CELLS_PER_BYTE = 100


def read_frame(frame: Frame, conventions: Conventions) -> Table:
    source = Source(str(frame), Path(frame).stem, conventions)
    return _table(source, frame.cells.copy(deep=False), frame.kind)


def read_parquet(source: Source, content: bytes) -> Table:
    with refusing_damage(source.path):
        _check_size(source, read_metadata(pa.BufferReader(content)), len(content))
        return _table(source, pd.read_parquet(io.BytesIO(content)))


def unpacked_size(source: Source, content: bytes) -> int:
    """Return the bytes that the file says it unpacks to, and at least four for each cell."""
    with refusing_damage(source.path):
        metadata = read_metadata(pa.BufferReader(content))
    stated = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    return int(max(stated, 4 * metadata.num_rows * metadata.num_columns))


def read_pieces(source: Source, covariates: Collection[str]) -> Iterator[Table | NotReadings]:
    """Cut a wide file by columns, with the `covariates` in the first piece, and any other by rows."""
    with refusing_damage(source.path), ParquetFile(source.path, pre_buffer=False, buffer_size=2**20) as file:
        _check_size(source, file.metadata, Path(source.path).stat().st_size)
        schema, rows = file.schema_arrow, file.metadata.num_rows
        pieces = math.ceil(rows * len(schema) / CELLS_PER_PIECE)
        numbers = (pa.types.is_floating, pa.types.is_integer)
        times = [field.name for field in schema if not any(is_kind(field.type) for is_kind in numbers)]
        if not rows:
            yield NotReadings(f"{source.path} has no rows of data. Export it again with its readings.")
        elif pieces > 1 and len(times) == 1 and len(schema) > FEWEST_COLUMNS_OF_METERS:
            wanted = {name.strip().lower() for name in covariates}
            first = [name for name in schema.names if name.lower() in wanted]
            meters = [name for name in schema.names if name not in (*times, *first)]
            pieces = min(pieces, len(meters) // 2)
            for number in range(pieces):
                own = meters[number * len(meters) // pieces : (number + 1) * len(meters) // pieces]
                columns = file.read([*times, *(first if not number else ()), *own])
                yield _table(source, columns.replace_schema_metadata().to_pandas())
        else:
            line = 1
            for batch in file.iter_batches(math.ceil(rows / pieces)):
                yield _table(source, batch.to_pandas(), first_line=line)
                line += len(batch)


def _check_size(source: Source, metadata: FileMetaData, size: int) -> None:
    """Refuse a small file that unpacks to a huge table, as Parquet stores a repeated value only once."""
    cells = metadata.num_rows * metadata.num_columns
    if cells > (limit := max(ALWAYS_UNPACKED_CELLS, MOST_CELLS_PER_BYTE * size)):
        raise InputError(
            f"{source.path} unpacks to {cells:,} cells, more than the limit for its size: {limit:,}. "
            "Export it without its empty or repeated rows."
        )


def _table(source: Source, cells: pd.DataFrame, kind: str = "Parquet", first_line: int = 1) -> Table:
    """Make a Table of columns that have their types already. A named index becomes columns."""
    if cells.empty:
        raise NotReadings(f"{source.path} has no rows of data. Export it again with its readings.")
    if not pd.api.types.is_integer_dtype(cells.index) or any(cells.index.names):
        cells = cells.reset_index(allow_duplicates=True)
    # As objects, which pandas looks up faster than its own strings.
    cells.columns = pd.Index(column_names(map(str, cells.columns.tolist())), dtype=object)
    cells.index = pd.RangeIndex(first_line, first_line + len(cells))
    return Table(replace(source, kind=kind), cells, list(cells))


@contextmanager
def refusing_damage(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if is_address(path) and "AWS Error" in str(error):
            raise InputError(f"Cannot read {path}: {error}. Run the command again.") from None
        raise InputError(f"{path} is a damaged Parquet file. Export it again.") from None
