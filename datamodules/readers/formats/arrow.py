"""Arrow tables, from a database or from another library, in the few types that the readers know."""

from collections.abc import Iterable
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

FARTHEST_MICROSECONDS = 2**62


def value_type(kind: pa.DataType) -> pa.DataType:
    """Return the type of a column's cells, also if it holds them as a dictionary."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text(kind: pa.DataType) -> bool:
    kind = value_type(kind)
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def with_plain_types(table: pa.Table) -> pa.Table:
    """Turn decimals into numbers, UUIDs into text, and the time 'infinity' into NULL."""
    return pa.table(list(map(_plain, table.columns)), names=table.column_names)


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    """Put tables one below the other. A column that is text in some of them becomes text in all."""
    parts = [pa.table(list(map(_compact, part.columns)), names=part.column_names) for part in tables]
    texts = {column.name for part in parts for column in part.schema if is_text(column.type)}

    def alike(part: pa.Table) -> pa.Table:
        for at, column in enumerate(part.schema):
            if column.name in texts and not is_text(column.type):
                part = part.set_column(at, column.name, _compact(part[at].cast(pa.string())))
        return part

    return pa.concat_tables(map(alike, parts), promote_options="permissive") if parts else pa.table({})


def as_names(keys: pa.ChunkedArray) -> list[str]:
    """Return the distinct keys of meters as text."""
    return list(keys.drop_null().unique().cast(pa.string()).to_pylist())


def to_pandas(table: pa.Table) -> pd.DataFrame:
    """Keep every digit of whole numbers beside NULLs, as they may name meters."""
    plain = with_plain_types(table).replace_schema_metadata(table.schema.metadata)
    for at, column in enumerate(plain.columns):
        if pa.types.is_integer(column.type) and column.null_count and _is_beyond_floats(column):
            plain = plain.set_column(at, plain.field(at).name, column.cast(pa.string()))
    return plain.to_pandas(date_as_object=False, split_blocks=plain.num_columns < 100)


def _is_beyond_floats(column: pa.ChunkedArray) -> bool:
    return bool((pc.max(column).as_py() or 0) > 2**53)


def _compact(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Hold each distinct text once, as a long table repeats its meters' names."""
    return column.dictionary_encode() if pa.types.is_string(column.type) else column


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if isinstance(kind, pa.UuidType):
        distinct = pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type)
        encoded = distinct.combine_chunks().dictionary_encode()
        names = [str(key) for key in pa.ExtensionArray.from_storage(kind, encoded.dictionary).to_pylist()]
        return pa.chunked_array([pa.array(names, pa.string()).take(encoded.indices)])
    if pa.types.is_string_view(value_type(kind)):
        return _from_views(column)
    if pa.types.is_timestamp(kind) and kind.unit == "us":
        return _finite(column)
    if isinstance(kind, pa.OpaqueType) and kind.type_name == "numeric":
        return _numbers(pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type))
    return _numbers(column.cast(pa.string())) if pa.types.is_decimal(kind) else column


def _finite(times: pa.ChunkedArray) -> pa.ChunkedArray:
    is_finite = pc.less(pc.abs(times.cast(pa.int64())), FARTHEST_MICROSECONDS)
    return times if pc.all(is_finite, min_count=0).as_py() else pc.if_else(is_finite, times, None)


def _from_views(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pa.types.is_dictionary(column.type):
        return column.cast(pa.large_string())
    chunks = [chunk.dictionary.cast(pa.large_string()).take(chunk.indices) for chunk in column.chunks]
    return pa.chunked_array(chunks, pa.large_string())


def _numbers(digits: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whole numbers keep every digit, as they may name meters."""
    if pc.any(pc.match_substring_regex(digits, "[.a-zA-Z]")).as_py():
        return digits.cast(pa.float64())
    with suppress(pa.ArrowInvalid):
        return digits.cast(pa.int64())
    return digits
