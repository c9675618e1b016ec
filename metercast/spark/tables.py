"""Arrow tables as single cells. Spark moves a cell of a million readings far faster than a million rows.

This module needs no torch, so the executors' processes that only move rows start quickly.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import RDD, TaskContext
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from metercast.datamodules.readers.formats.arrow import with_plain_types
from metercast.fleet.sharing import encoded, in_stretches, names_of

SHARED_OUT = "piece int, position long, rows binary"
BYTES_PER_BATCH = "spark.sql.execution.arrow.maxBytesPerBatch"


def share_out(frame: DataFrame, key: str, pieces: int) -> RDD:
    """Return an RDD with one partition for each piece. It holds one table, with all rows of some meters."""
    cells = frame.mapInArrow(partial(_cells_by_piece, key, pieces, _zone(frame)), SHARED_OUT)
    with _batches_by_rows(frame.sparkSession):
        return cells.repartitionById(pieces, "piece").rdd.mapPartitions(_one_table)


@contextmanager
def _batches_by_rows(spark: SparkSession) -> Iterator[None]:
    """Lift the limit on a batch's bytes. Measuring them after every row takes half of Spark's time."""
    context = spark.sparkContext  # The tasks behind an RDD get this thread's settings, not the session's.
    before = context.getLocalProperty(BYTES_PER_BATCH)
    context.setLocalProperty(BYTES_PER_BATCH, str(2**31 - 1))
    try:
        yield
    finally:
        context.setLocalProperty(BYTES_PER_BATCH, before)  # type: ignore[arg-type]


def collected(frame: DataFrame) -> pa.Table:
    return _in_zone(frame.toArrow(), _zone(frame))


def as_dataframe(spark: SparkSession, cells: RDD) -> DataFrame:
    """Return the rows of an RDD of packed tables, which stay on the executors."""
    schema = from_arrow_schema(unpacked(cells.first()).schema, prefer_timestamp_ntz=True)
    return spark.createDataFrame(cells.map(lambda cell: (cell,)), "rows binary").mapInArrow(_rows, schema)


def pack_frame(rows: pd.DataFrame) -> bytes:
    """Pack a table in Spark's types: its times have microseconds, and any zone is UTC."""
    table = pa.Table.from_pandas(rows, preserve_index=False)

    def for_spark(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_timestamp(kind):
            return pa.timestamp("us", kind.tz and "UTC")
        return pa.string() if pa.types.is_large_string(kind) else kind

    return packed(table.cast(pa.schema((column.name, for_spark(column.type)) for column in table.schema)))


def packed(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(
        sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    ) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def unpacked(cell: bytes) -> pa.Table:
    return pa.ipc.open_stream(cell, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()


def _zone(frame: DataFrame) -> str:
    return str(frame.sparkSession.conf.get("spark.sql.session.timeZone"))


def _in_zone(table: pa.Table, zone: str) -> pa.Table:
    """Spark's timestamps are instants, which it shows in the session's zone. The readers take that zone."""
    is_instant = (pa.types.is_timestamp(column.type) and column.type.tz for column in table.schema)
    columns = zip(table.schema, is_instant, strict=True)
    schema = pa.schema(
        column.with_type(pa.timestamp("us", zone)) if is_so else column for column, is_so in columns
    )
    return with_plain_types(table.cast(schema))


def _cells_by_piece(
    key: str, pieces: int, zone: str, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    task = TaskContext.get()
    assert task
    for number, rows in enumerate(in_stretches(batches)):
        cells = dict(_by_piece(_in_zone(rows, zone), key, pieces))
        positions = [(task.partitionId() << 32) + number] * len(cells)
        columns = (
            pa.array(list(cells), pa.int32()),
            pa.array(positions, pa.int64()),
            pa.array(cells.values(), pa.binary()),
        )
        yield pa.record_batch([*columns], names=["piece", "position", "rows"])


def _by_piece(rows: pa.Table, key: str, pieces: int) -> Iterator[tuple[int, bytes]]:
    """A meter's piece follows from a hash of its name, so that every executor finds the same."""
    keys = encoded(rows[key])
    numbers, names = pd.factorize(np.array(names_of(keys.dictionary), dtype=object))
    owners = ((pd.util.hash_array(names, categorize=False) >> 32) * pieces >> 32).astype(np.int64)
    order = owners.argsort(kind="stable")
    ranks = order.argsort().astype(np.int32)[numbers][keys.indices.to_numpy()]
    by_rank = ranks.argsort(kind="stable")
    others, ranks = rows.drop_columns(key).take(by_rank), ranks[by_rank]
    starts = np.flatnonzero(np.diff(owners[order], prepend=-1, append=pieces))
    for (first, stop), (top, bottom) in zip(
        pairwise(starts), pairwise(ranks.searchsorted(starts)), strict=True
    ):
        own = pa.DictionaryArray.from_arrays(
            ranks[top:bottom] - np.int32(first), pa.array(names[order[first:stop]], pa.string())
        )
        yield (
            int(owners[order[first]]),
            packed(others[top:bottom].add_column(rows.column_names.index(key), key, own)),
        )


def _one_table(cells: Iterable[Row]) -> Iterator[pa.Table | None]:
    """Rows keep the order of their partitions, which tells apart the two halves of a doubled hour."""
    tables = [unpacked(cell.rows) for cell in sorted(cells, key=lambda cell: cell.position)]
    yield pa.concat_tables(tables, promote_options="permissive").unify_dictionaries() if tables else None


def _rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for cell in batch["rows"].to_pylist():
            yield from unpacked(cell).to_batches()
