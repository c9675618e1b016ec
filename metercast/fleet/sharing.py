"""The first steps of sharing a long table's rows out by meter. They need no torch."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.arrow import value_type
from metercast.datamodules.readers.formats.frames import as_frame
from metercast.datamodules.readers.formats.parquet import read_frame

CELLS_PER_STRETCH = 3 * 2**20


def in_stretches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Join batches into tables that are large enough to be worth sorting."""
    waiting, cells = [], 0
    for batch in batches:
        waiting.append(batch)
        if (cells := cells + len(batch) * batch.num_columns) >= CELLS_PER_STRETCH:
            yield pa.Table.from_batches(waiting)
            waiting, cells = [], 0
    if cells:
        yield pa.Table.from_batches(waiting)


def encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    """Return a column as its distinct cells, in the order of their first rows, and each row's number."""
    return column.cast(value_type(column.type)).dictionary_encode(null_encoding="encode").combine_chunks()


def names_of(keys: pa.Array) -> list[str]:
    """Return the names that the readers would give these keys. A null is an empty name."""
    if not len(keys):
        return []
    return list(read_frame(as_frame(pa.table({"key": keys}), "keys"), Conventions()).labels("key").tolist())
