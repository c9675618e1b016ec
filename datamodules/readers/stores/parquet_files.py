"""A Parquet file, or a folder of them that may be partitioned as in date=2024-03-01/meter=7/."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property, reduce
from operator import and_
from pathlib import PurePath
from typing import Any, Self
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset
import pyarrow.fs

from metercast.datamodules.buckets import AnyPath, BucketPath
from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.readers.formats.arrow import as_names, is_text, with_plain_types
from metercast.datamodules.readers.formats.parquet import refusing_damage
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.stores.selection import (
    HEAD_CELLS,
    HEAD_ROWS,
    ZONE_MARGIN,
    Selection,
    naive,
)

SUFFIXES = (".parquet", ".pq")
OF_A_READING = "reading read measurement event usage"
FORMAT = pyarrow.dataset.ParquetFileFormat(pre_buffer=False)


@dataclass(frozen=True)
class Partition:
    """A file, and what the folders above it say of its rows."""

    file: AnyPath
    keys: dict[str, str]
    period: pd.Period | None

    @classmethod
    def of(cls, file: AnyPath) -> Self:
        folders = (file.key if isinstance(file, BucketPath) else PurePath(file)).parent.parts
        keys = {key: unquote(value) for key, mark, value in (name.partition("=") for name in folders) if mark}
        return cls(file, keys, _period(keys))

    @property
    def start(self) -> pd.Timestamp:
        return self.period.start_time if self.period else pd.Timestamp.min

    def meets(self, since: date | None, until: date | None) -> bool:
        if self.period is None:
            return True
        is_earlier = since and self.period.end_time + ZONE_MARGIN < pd.Timestamp(since)
        return not is_earlier and not (until and self.start - ZONE_MARGIN >= pd.Timestamp(until))

    @cached_property
    def fragment(self) -> pyarrow.dataset.ParquetFileFragment:
        if isinstance(self.file, BucketPath):
            return FORMAT.make_fragment(str(self.file.key), self.file.filesystem)
        return FORMAT.make_fragment(str(self.file), pyarrow.fs.LocalFileSystem())

    @cached_property
    def schema(self) -> pa.Schema:
        with refusing_damage(str(self.file)):
            self.fragment.ensure_complete_metadata()
            return self.fragment.physical_schema.remove_metadata()


class ParquetFiles:
    kind, is_ordered = "Parquet", True

    def __init__(self, name: str, files: Sequence[AnyPath]) -> None:
        self.name, self.partitions = name, list(map(Partition.of, files))
        self.is_split_by_time = all(part.period for part in self.partitions)
        self._candidates = self.partitions

    def sample_from(self, selection: Selection) -> None:
        """Take the `head` from a file that this selection needs."""
        self._candidates = self.needed(selection) or self.partitions

    @cached_property
    def sampled(self) -> Partition:
        """The file of the `head`. It is the newest, which a forecast reads anyway."""
        parts = sorted(self._candidates, key=lambda part: part.start, reverse=True)
        return next((part for part in parts if part.schema and part.fragment.metadata.num_rows), parts[0])

    @cached_property
    def head(self) -> pa.Table:
        rows = min(HEAD_ROWS, HEAD_CELLS // max(1, len(self.sampled.schema)))
        with refusing_damage(str(self.sampled.file)):
            return with_plain_types(self.sampled.fragment.head(rows, batch_size=rows, use_threads=False))

    def needed(self, selection: Selection) -> list[Partition]:
        """Return the files that may hold selected rows. Only a `whole` meter makes it open older ones."""
        key, whole = str(selection.meter_column), set(selection.whole)
        meters = None if selection.meters is None else set(selection.meters)

        def is_needed(part: Partition) -> bool:
            if meters is not None and key in part.keys and part.keys[key] not in meters:
                return False
            if part.meets(selection.since, selection.until):
                return True
            if key in part.keys or not whole:
                return part.keys.get(key) in whole
            with refusing_damage(str(part.file)):
                return bool(part.fragment.count_rows(filter=_is_among(part.schema, key, selection.whole)))

        return list(filter(is_needed, self.partitions))

    def count(self, selection: Selection) -> int:
        parts = (part.fragment.subset(_filter(part, selection)) for part in self.needed(selection))
        return sum(group.num_rows for part in parts for group in part.row_groups)

    def extent(self, selection: Selection) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        """Go by the partitions and the files' statistics."""
        opened = [self.sampled] if self.is_split_by_time else self.needed(selection)
        groups = (group for part in opened if part.schema for group in part.fragment.row_groups)
        ranges = [group.statistics.get(selection.time_column, {}) for group in groups if group.num_rows]
        times = pd.DatetimeIndex([naive(known.get(end)) for known in ranges for end in ("min", "max")])
        if times.empty or times.hasnans:
            return None
        if not self.is_split_by_time:
            return times.min(), times.max()
        if not all(self.sampled.meets(time.date(), (time + DAY).date()) for time in times):
            return None  # The key is not the time of the readings, but perhaps that of their delivery.
        return min(part.start for part in self.partitions), times.max()

    def meters(self, selection: Selection) -> list[str]:
        key = str(selection.meter_column)
        if all(key in part.keys for part in self.partitions):
            return list(dict.fromkeys(part.keys[key] for part in self.needed(selection)))
        parts = (
            table.group_by(key, use_threads=False).aggregate([]) for table in self.tables(selection, [key])
        )
        return list(dict.fromkeys(name for part in parts for name in as_names(part[0])))

    def tables(self, selection: Selection, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """A column that only the partitions name is given if it is asked for."""
        for part in self.needed(selection):
            test = _filter(part, selection)
            keys = [name for name in columns or () if name not in part.schema.names and name in part.keys]
            own = columns and [name for name in columns if name not in keys]
            with refusing_damage(str(part.file)):
                # One at a time, as pyarrow would read ahead of a slow consumer.
                for group in part.fragment.split_by_row_group(test):
                    for batch in group.to_batches(columns=own, filter=test, batch_size=2**20):
                        table = with_plain_types(pa.Table.from_batches([batch]))
                        for name in keys:
                            table = table.append_column(name, pa.repeat(part.keys[name], len(table)))
                        yield table


def _period(keys: dict[str, str]) -> pd.Period | None:
    """Return the period of keys such as date=2024-03-01, month=2024-03, or year=2024/month=3."""
    for key, value in keys.items():
        is_of_time = headers.says_only(key, vocabulary.TIME, vocabulary.MONTH, vocabulary.YEAR, OF_A_READING)
        if is_of_time and (found := re.fullmatch(r"(\d{4})-?(\d\d)(?:-?(\d\d)(?:[T ].*)?)?", value)):
            return _period_of([part for part in found.groups() if part])
    parts = []
    for words in (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY):
        if not (value := next((keys[key] for key in keys if headers.is_just(key, words)), "")):
            break
        parts.append(value)
    return _period_of(parts) if parts else None


def _period_of(parts: list[str]) -> pd.Period | None:
    try:
        return pd.Period(date(*map(int, [*parts, "1", "1"][:3])), "YMD"[len(parts) - 1])
    except ValueError:
        return None


def _filter(part: Partition, selection: Selection) -> pc.Expression:
    key, tests = str(selection.meter_column), [pc.scalar(True)]
    has_key = key in part.schema.names
    if selection.meters is not None and has_key:
        tests.append(_is_among(part.schema, key, selection.meters))
    if selection.has_period and part.keys.get(key) not in selection.whole:
        time = part.schema.field(selection.time_column)
        limits = [pc.field(time.name) >= _day(selection.since, time.type)] if selection.since else []
        limits += [pc.field(time.name) < _day(selection.until, time.type)] if selection.until else []
        within = reduce(and_, limits)
        tests.append(
            within | _is_among(part.schema, key, selection.whole) if has_key and selection.whole else within
        )
    return reduce(and_, tests)


def _is_among(schema: pa.Schema, key: str, meters: Sequence[str]) -> pc.Expression:
    if is_text(schema.field(key).type):
        return pc.field(key).isin(pa.array(meters, pa.string()))
    numbers = [int(name) for name in meters if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name)]
    return pc.field(key).isin(pa.array(numbers, pa.int64()))


def _day(day: date, kind: pa.DataType) -> Any:
    return day.isoformat() if is_text(kind) else pa.scalar(pd.Timestamp(day), pa.timestamp("us")).cast(kind)
