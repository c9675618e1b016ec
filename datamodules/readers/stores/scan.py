"""A source with the rows that the settings need of it, to be read at once or in batches."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from uuid import UUID

import pyarrow as pa

from metercast.datamodules.addresses import is_database
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.readers.formats.arrow import joined
from metercast.datamodules.readers.formats.documents import Partitions, find_files, own_files
from metercast.datamodules.readers.formats.frames import as_frame
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.sniffing.sample import MOST_PARTS
from metercast.datamodules.readers.stores.layout import Layout, time_column
from metercast.datamodules.readers.stores.narrowing import narrowed
from metercast.datamodules.readers.stores.parquet_files import SUFFIXES, ParquetFiles
from metercast.datamodules.readers.stores.selection import Selection, Store
from metercast.datamodules.readers.stores.sql_table import SqlTable
from metercast.datamodules.settings import DEMO, Frame, SourceSettings


@dataclass(frozen=True)
class Scan:
    store: Store
    layout: Layout
    settings: SourceSettings

    @property
    def name(self) -> str:
        return self.store.name

    @property
    def is_ordered(self) -> bool:
        return self.store.is_ordered

    @property
    def meter_column(self) -> str | None:
        return self.layout.meter_column

    @cached_property
    def selection(self) -> Selection:
        return narrowed(self.store, self.layout, self.settings)

    @cached_property
    def rows(self) -> int:
        """About how many rows are fetched."""
        return self.store.count(self.selection)

    @cached_property
    def columns(self) -> list[str]:
        """The columns that are fetched. A wide fleet's are those of the chosen meters."""
        loads, chosen = set(self.layout.loads), set(self.settings.series or self.layout.loads)
        is_fleet = self.layout.is_wide and len(loads) > MOST_PARTS and not self.settings.channels
        others = loads - chosen if is_fleet and chosen <= loads else set()
        return [name for name in self.store.head.column_names if name not in others]

    @cached_property
    def schema(self) -> pa.Schema:
        """That of the `batches`. Load that begins with whole numbers or NULLs may go on with fractions."""

        def widened(column: pa.Field) -> pa.Field:
            is_open = pa.types.is_null(column.type) or pa.types.is_integer(column.type)
            is_load = column.name in self.layout.loads or pa.types.is_null(column.type)
            return column.with_type(pa.float64()) if is_open and is_load else column

        return pa.schema(widened(self.store.head.schema.field(name)) for name in self.columns)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield the rows in the source's order, in bounded memory."""
        schema = pa.schema(map(self.schema.field, columns or self.columns))
        for rows in self.store.tables(self.selection, schema.names):
            try:
                yield from rows.cast(schema).to_batches()
            except pa.ArrowException as error:
                problem = f"A column of {self.name} changes its type ({error}). Give it one type throughout."
                raise InputError(problem) from None

    def frame(self) -> Frame:
        """Return the selected rows, to be read in the place of the source."""
        return as_frame(joined(self.store.tables(self.selection, self.columns)), self.name, self.store.kind)

    def fleet(self) -> tuple[str, ...] | None:
        """Return all of the source's meters, if only some of them are fetched."""
        if self.selection.meters is None:
            return self.layout.loads if len(self.columns) < self.store.head.num_columns else None
        # Old partitions stay closed.
        period = self.selection if self.store.is_split_by_time else Selection(None, self.meter_column)
        return tuple(
            dict.fromkeys([*self.selection.meters, *self.store.meters(replace(period, meters=None))])
        )


def scan(settings: SourceSettings) -> Scan | None:
    """Open a database's table, or Parquet files that are one table. Other sources are read file by file."""
    if is_database(settings.path):
        return _scan_table(settings)
    if not (store := _parquet_files(settings)):
        return None
    found = Scan(store, Layout.of(store.head, settings), settings)
    if len(store.partitions) > 1 and not found.meter_column:
        return None  # The names of the files may be those of the meters.
    schemas = {part.schema for part in store.needed(found.selection)}
    return found if schemas <= {store.sampled.schema} else None


def needed_part(settings: SourceSettings) -> tuple[str, Scan | None]:
    """Return what to read in the place of the path: the needed rows of a table, or files of a folder."""
    path = settings.path
    assert path
    if is_database(path):
        found = _scan_table(settings)
        return found.frame(), found
    if settings.table or settings.query:
        name = "data.table" if settings.table else "data.query"
        problem = "{setting} needs a URL as {data.path}, such as postgresql://USER@HOST/DATABASE or "
        raise InputError(
            Message(problem + "sqlite:///FILE. For a file, leave it out.", setting=Setting(name))
        )
    is_narrow = settings.series or settings.start or settings.end or settings.history
    store = _parquet_files(settings) if is_narrow else None
    if not store or not all(part.keys for part in store.partitions):
        return path, None
    with suppress(InputError, KeyError, pa.ArrowException):  # Files that differ are all read, each by itself.
        found = Scan(store, _layout_of_partitions(store, settings), settings)
        if files := [part.file for part in store.needed(found.selection)]:
            return Partitions.of(path, files), found
    return path, None


def side_table(address: str, since: date | None = None, plans: Sequence[TablePlan] = ()) -> Frame:
    """Return a table of covariates, of meters or of holidays: its rows `since` a day, if it has any."""
    table = SqlTable.at(address)
    time = time_column(table.head, plans) if since else None
    if not (time and len(rows := joined(table.tables(Selection(time, since=since))))):
        rows = joined(table.tables(Selection()))
    return as_frame(rows, table.name, table.kind)


def is_there(path: str) -> bool:
    """Tell whether a side file that a checkpoint names can still be read."""
    try:
        if is_database(path):
            SqlTable.at(path).check()
            return True
        return bool(find_files(path))
    except InputError as error:
        log_notes([Note("side_file_unreachable", error.message + " Going on without it.", level="warning")])
        return False


def key_type(settings: SourceSettings) -> type:
    """Return the type in which a table or a Parquet file holds the meters' names: int, UUID or str."""
    store = _table_of(settings) if is_database(settings.path) else _parquet_files(settings)
    if not store or not (key := Layout.of(store.head, settings).meter_column):
        return str
    if isinstance(store, SqlTable) and key in store.uuid_columns:
        return UUID
    return int if pa.types.is_integer(store.head[key].type) else str


def _table_of(settings: SourceSettings) -> SqlTable:
    return SqlTable.at(str(settings.path), settings.table, settings.query)


def _scan_table(settings: SourceSettings) -> Scan:
    if not len((table := _table_of(settings)).head):
        raise InputError(f"{table.name} has no rows. Check the table or the query.")
    return Scan(table, Layout.of(table.head, settings), settings)


def _parquet_files(settings: SourceSettings) -> ParquetFiles | None:
    if isinstance(settings.path, Frame) or settings.path in (None, DEMO):
        return None
    files = own_files(str(settings.path), settings.files)
    are_parquet = files and all(file.suffix.lower() in SUFFIXES for file in files)
    return ParquetFiles(str(settings.path), files) if are_parquet else None


def _layout_of_partitions(store: ParquetFiles, settings: SourceSettings) -> Layout:
    """Where no column names the meters, a key such as meter=7 may."""
    keys = store.partitions[0].keys
    named = [key for key in keys if headers.says_only(key, vocabulary.SERIES, vocabulary.IDENTIFIER)]
    if len(named) == 1 and settings.series:
        store.sample_from(Selection(meter_column=named[0], meters=settings.series))
    layout = Layout.of(store.head, settings)
    if layout.is_wide and len(named) == len(layout.loads) == 1:
        layout = replace(layout, meter_column=named[0])
    # Within a file, nothing is left out, so only partitions of time make a period worth finding.
    return layout if store.is_split_by_time else replace(layout, time_column=None)
