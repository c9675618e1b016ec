"""A long table's rows, set down on disk so that those of any meters can be taken out again.

The source is read once, in any order of its rows. Each stretch of it is sorted by meter, and becomes a file.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from metercast.datamodules.errors import naming
from metercast.datamodules.readers.formats.arrow import value_type
from metercast.datamodules.readers.formats.documents import natural_order
from metercast.fleet.sharing import encoded, in_stretches, names_of


@dataclass(frozen=True)
class SpooledRows:
    """Where the rows of some meters lie."""

    key: str
    schema: pa.Schema
    numbers: np.ndarray
    names: pa.Array
    files: list[Path]

    def load(self) -> pa.Table:
        parts, owners = [], []
        for path in self.files:
            with pa.memory_map(str(path)) as file:
                rows = pa.ipc.open_file(file).get_batch(0)
                numbers = rows[self.key].to_numpy()
                starts, stops = (numbers.searchsorted(self.numbers, side) for side in ("left", "right"))
                counts = stops - starts
                taken = rows.drop_columns([self.key]).take(
                    np.arange(counts.sum()) + (stops - counts.cumsum()).repeat(counts)
                )
                parts.append(taken.cast(self.schema.remove(self.schema.get_field_index(self.key))))
                owners.append(np.arange(len(counts), dtype=np.int32).repeat(counts))
        names = pa.DictionaryArray.from_arrays(np.concatenate(owners), self.names)
        return pa.Table.from_batches(parts).add_column(self.schema.get_field_index(self.key), self.key, names)


class Spool:
    def __init__(self, folder: Path, key: str) -> None:
        self._folder, self._key = folder, key
        self.names: list[str] = []
        """In the order of their first rows."""
        self._numbers: dict[object, int] = {}
        """Of each key, and of each name."""
        self._counts = np.zeros(0, dtype=np.int64)
        self._files: list[tuple[Path, int, int]] = []

    @property
    def rows(self) -> int:
        return int(self._counts.sum())

    def fill(self, batches: Iterable[pa.RecordBatch]) -> Iterator[int]:
        """Take the rows, and yield now and then how many have been taken."""
        for rows in in_stretches(batches):
            self._write(rows)
            yield self.rows

    def cut(self, pieces: int, by_name: bool, evenly: bool) -> list[SpooledRows]:
        """Cut the meters in their order, or `by_name`: into equally many rows, or `evenly` by number."""
        order = np.arange(len(self.names), dtype=np.int32)
        if by_name:
            order = np.array(
                sorted(order.tolist(), key=lambda number: natural_order(self.names[number])), np.int32
            )
        sizes = np.ones(len(order), dtype=np.int64) if evenly else self._counts[order]
        owners = (sizes.cumsum() - sizes) * pieces // sizes.sum()
        return list(map(self._rows_of, np.split(order, np.flatnonzero(np.diff(owners)) + 1)))

    def _rows_of(self, numbers: np.ndarray) -> SpooledRows:
        lowest, highest = numbers.min(), numbers.max()
        files = [path for path, first, last in self._files if first <= highest and lowest <= last]
        names = pa.array([self.names[number] for number in numbers.tolist()], pa.string())
        return SpooledRows(self._key, self._schema, numbers, names, files)

    def _write(self, rows: pa.Table) -> None:
        self._schema = pa.schema(column.with_type(value_type(column.type)) for column in rows.schema)
        keys = encoded(rows[self._key])
        numbers = self._number(keys.dictionary)[keys.indices.to_numpy()]
        counts = np.bincount(numbers, minlength=len(self.names))
        self._counts = counts + np.pad(self._counts, (0, len(counts) - len(self._counts)))
        columns = {
            name: pa.array(numbers) if name == self._key else _compact(rows[name])
            for name in rows.column_names
        }
        batch = pa.record_batch(columns)
        if (numbers[1:] < numbers[:-1]).any():
            batch = batch.take(numbers.argsort(kind="stable"))
        path = self._folder / f"rows-{len(self._files)}.arrow"
        with naming(path), path.open("wb") as file, pa.ipc.new_file(file, batch.schema) as writer:
            writer.write_batch(batch)
        self._files.append((path, int(numbers.min()), int(numbers.max())))

    def _number(self, keys: pa.Array) -> np.ndarray:
        listed, known = keys.to_pylist(), self._numbers
        numbers = np.fromiter((known.get(key, -1) for key in listed), np.int32, len(listed))
        new = np.flatnonzero(numbers < 0)
        for at, name in zip(new.tolist(), names_of(keys.take(new)), strict=True):
            numbers[at] = known[listed[at]] = known.setdefault(name, len(self.names))
            if numbers[at] == len(self.names):
                self.names.append(listed[at] if listed[at] == name else name)
        return numbers


def _compact(column: pa.ChunkedArray) -> pa.Array:
    """Hold each distinct time or text once."""
    if (
        pa.types.is_floating(column.type)
        or pa.types.is_integer(column.type)
        or pa.types.is_nested(column.type)
    ):
        return column.combine_chunks()
    cells = column.cast(value_type(column.type)).dictionary_encode().combine_chunks()
    is_short = len(cells.dictionary) <= np.iinfo(np.int16).max
    return (
        pa.DictionaryArray.from_arrays(pc.cast(cells.indices, pa.int16()), cells.dictionary, safe=False)
        if is_short
        else cells
    )
