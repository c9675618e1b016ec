"""A forecast as tables in a database. One transaction replaces the rows of its origin and its meters."""

import io
import pickle
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import sqlalchemy as sql

from metercast.datamodules.databases import Database, TableName, find_table
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.readers.stores.scan import key_type
from metercast.datamodules.settings import SourceSettings
from metercast.storage.forecast_files import FORECAST, SIDE_HEADERS, Write

KINDS = (FORECAST, *SIDE_HEADERS)
KEYS = dict.fromkeys(KINDS, "series") | {"totals": "group"}
"""The column that names the meter or the group in each kind of table."""
ROWS_PER_INSERT = 2**16
NAMES_PER_DELETE = {"postgresql": 30_000, "sqlite": 30_000}
"""Others may take only 1,000 parameters. Without an index, each statement reads the whole table."""
LONGEST_KEY = 255
"""Of a key's text in databases that cannot index text of any length."""
CHOOSE_ANOTHER = Message("choose another {option.output_table}.")


class Spool:
    """The pieces of a forecast on disk, so that the transaction is short however long the forecast takes."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._pieces = file, 0
        self.origin: pd.Timestamp | None = None
        self.names: dict[str, set[str]] = defaultdict(set)
        self.first_rows: dict[str, pd.DataFrame] = {}

    def write(self, kind: str, rows: pd.DataFrame) -> None:
        if len(rows):
            self.origin = rows["origin"].iloc[0] if kind == FORECAST else self.origin
            self.names[kind].update(rows[KEYS[kind]].unique())
            self.first_rows.setdefault(kind, rows.iloc[:1].copy())
            pickle.dump((kind, rows), self._file)
            self._pieces += 1

    def pieces(self) -> Iterator[tuple[str, pd.DataFrame]]:
        self._file.seek(0)
        for _ in range(self._pieces):
            kind, rows = pickle.load(self._file)
            for first in range(0, len(rows), ROWS_PER_INSERT):
                yield kind, self.with_origin(rows.iloc[first : first + ROWS_PER_INSERT])

    def with_origin(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Give a side table the origin, as it holds many mornings in a database."""
        return rows if "origin" in rows else rows.assign(origin=self.origin)

    def replaced(self, kind: str) -> set[str]:
        """Return the meters and the groups whose earlier rows of a kind this forecast outdates."""
        meters, groups = self.names[FORECAST], self.names["totals"]
        return {FORECAST: meters, "notes": meters, "totals": groups}.get(kind, meters | groups)


@dataclass(frozen=True)
class TableOutput:
    """The table of the forecasts. Its side tables have names such as forecasts_totals."""

    database: Database
    table: TableName
    data: SourceSettings
    places: dict[str, str] = field(default_factory=dict)
    """Where each kind of table went."""
    path = None

    def check(self, kinds: Collection[str] = ()) -> None:
        """Refuse a database that cannot be reached, or a table of something else, before the work starts."""
        with self._transaction() as connection:
            if len(self._name("monthly").name.encode()) > connection.dialect.max_identifier_length:
                raise InputError(f"The name {self.table} is too long. Shorten it, or " + CHOOSE_ANOTHER)
            if (schema := self.table.schema) and not sql.inspect(connection).has_schema(schema):
                raise InputError(
                    f"{self.database.address} has no schema '{schema}'. Create it, or " + CHOOSE_ANOTHER
                )
            for kind in (FORECAST, *kinds):
                if (table := self._existing(connection, kind)) is not None:
                    _require_columns(table, [KEYS[kind], "origin", *["forecast"] * (kind == FORECAST)])

    @contextmanager
    def writing(self) -> Iterator[Write]:
        """Yield a function that appends rows to a kind of table. No row changes unless the block succeeds."""
        with tempfile.TemporaryFile() as file:
            yield (spool := Spool(file)).write
            keys = key_type(self.data)
            with self._transaction() as connection:
                self._wait_for_other_writers(connection)
                # No row changes before all tables exist, as MySQL and Oracle commit on creating one.
                tables = {kind: self._prepare(connection, kind, spool, keys) for kind in KINDS}
                for kind, table in tables.items():
                    if table is not None:
                        self._clear(connection, table, kind, spool)
                for kind, rows in spool.pieces():
                    self._insert(connection, tables[kind], KEYS[kind], rows)
        self.places.clear()
        self.places.update(
            {kind: f"{self.database.address}#{tables[kind].fullname}" for kind in spool.first_rows}
        )

    def _transaction(self) -> Any:
        remedy = Message("Check {option.output} and its server, and run the command again.")
        return self.database.transaction(f"Cannot write {self.table} in {self.database.address}", remedy)

    def _name(self, kind: str) -> TableName:
        return self.table if kind == FORECAST else replace(self.table, name=f"{self.table.name}_{kind}")

    def _existing(self, connection: sql.Connection, kind: str) -> sql.Table | None:
        if not (found := find_table(connection, self._name(kind))):
            return None
        return sql.Table(found.name, sql.MetaData(found.schema), autoload_with=connection, resolve_fks=False)

    def _wait_for_other_writers(self, connection: sql.Connection) -> None:
        """Two jobs that each deleted before the other had committed would leave every row twice."""
        if self.database.is_postgresql:
            lock = zlib.crc32(self.table.name.lower().encode())
            connection.execute(sql.select(sql.func.pg_advisory_xact_lock(sql.cast(lock, sql.BigInteger))))
        elif self.database.is_sqlite:
            connection.exec_driver_sql("BEGIN IMMEDIATE")

    def _prepare(self, connection: sql.Connection, kind: str, spool: Spool, keys: type) -> Any:
        """Return the table of a kind, if there is one. It is created if this forecast has rows for it."""
        table, key = self._existing(connection, kind), KEYS[kind]
        if kind not in spool.first_rows:
            # One without these columns is no side table of forecasts, whatever its name.
            return table if table is not None and {key, "origin"} <= set(table.columns.keys()) else None
        rows, names = spool.with_origin(spool.first_rows[kind]), spool.names[kind]
        if table is None:
            fits = key == "series" and len(_as_keys(names, keys)) == len(names)
            return self._create(connection, kind, rows, keys if fits else str)
        self._check_fits(table, rows, key, names)
        return table

    def _clear(self, connection: sql.Connection, table: sql.Table, kind: str, spool: Spool) -> None:
        """Delete the rows that this forecast replaces."""
        key, size = table.c[KEYS[kind]], NAMES_PER_DELETE.get(connection.dialect.name, 900)
        replaced = list(_as_keys(spool.replaced(kind), _key_type(key)).values())
        origin = self._times(pd.Series([spool.origin]), table.c.origin).iloc[0]
        for first in range(0, len(replaced), size):
            is_named = key.in_(replaced[first : first + size])
            connection.execute(table.delete().where(table.c.origin == origin, is_named))

    def _create(self, connection: sql.Connection, kind: str, rows: pd.DataFrame, keys: type) -> sql.Table:
        def column_type(name: str) -> Any:
            if name == KEYS[kind]:
                text = sql.String(LONGEST_KEY).with_variant(sql.Text, "postgresql", "sqlite")
                return {int: sql.BigInteger, UUID: sql.Uuid if self.database.is_postgresql else text}.get(
                    keys, text
                )
            if rows[name].dtype.kind == "M":
                # SQLAlchemy's times in SQLite have no offset, but its text may.
                has_zone = bool(rows[name].dt.tz) and self.database.is_postgresql
                return sql.Text if self.database.is_sqlite else sql.DateTime(timezone=has_zone)
            return {"f": sql.Double, "i": sql.BigInteger}.get(rows[name].dtype.kind, sql.Text)

        name, columns = self._name(kind), [sql.Column(name, column_type(name)) for name in rows]
        index = sql.Index(None, "origin", KEYS[kind])
        table = sql.Table(name.name, sql.MetaData(name.schema), *columns, index)
        table.create(connection)
        return table

    def _check_fits(self, table: sql.Table, rows: pd.DataFrame, key: str, names: set[str]) -> None:
        """Refuse a table that would change a key or a time."""
        _require_columns(table, list(rows))
        if unfit := sorted(names - _as_keys(names, _key_type(table.c[key])).keys()):
            problem = f"The column {key} of {table.fullname} is of the type {table.c[key].type}, "
            raise InputError(problem + f"which cannot hold '{unfit[0]}'. Make it text, or " + CHOOSE_ANOTHER)
        for name in rows.select_dtypes(["datetime", "datetimetz"]) if self.database.is_postgresql else ():
            kind, has_zone = table.c[name].type, bool(rows[name].dt.tz)
            if isinstance(kind, sql.DateTime) and kind.timezone != has_zone:
                ours, theirs = ("a", "no") if has_zone else ("no", "a")
                problem = f"The forecast has {ours} time zone, but the column {name} of {table.fullname} has "
                remedy = "Make it timestamptz, or " if has_zone else Message("Add {data.timezone}, or ")
                raise InputError(problem + f"{theirs} zone. " + remedy + CHOOSE_ANOTHER)

    def _times(self, times: pd.Series, column: sql.Column[Any]) -> pd.Series:
        """Return times in UTC if they have a zone, and as ISO 8601 for a column that is not one of times."""
        times = times.dt.tz_convert("UTC") if times.dt.tz else times
        if isinstance(column.type, sql.DateTime):
            return times if column.type.timezone else times.dt.tz_localize(None)
        return times.map({time: time.isoformat() for time in times.dropna().unique()})

    def _insert(self, connection: sql.Connection, table: sql.Table, key: str, rows: pd.DataFrame) -> None:
        times = rows.select_dtypes(["datetime", "datetimetz"])
        rows = rows.assign(**{name: self._times(times[name], table.c[name]) for name in times})
        cells = pa.Table.from_pandas(rows, preserve_index=False)
        if self.database.is_postgresql:
            _copy(connection, table, cells)
        else:
            keys = _as_keys(rows[key].unique(), _key_type(table.c[key]))
            connection.execute(table.insert(), [row | {key: keys[row[key]]} for row in cells.to_pylist()])


def _copy(connection: sql.Connection, table: sql.Table, cells: pa.Table) -> None:
    """Send rows to PostgreSQL as CSV, which it converts to the types of the table's columns."""
    from psycopg.sql import SQL, Identifier

    target = Identifier(*filter(None, (table.schema, table.name)))
    columns = SQL(", ").join(map(Identifier, cells.column_names))
    content, driver = io.BytesIO(), connection.connection.driver_connection
    pyarrow.csv.write_csv(cells, content, pyarrow.csv.WriteOptions(include_header=False))
    statement = SQL("COPY {} ({}) FROM STDIN (FORMAT csv, ENCODING 'UTF8')").format(target, columns)
    assert driver
    with driver.cursor() as cursor, cursor.copy(statement) as copy:
        copy.write(content.getbuffer())


def _require_columns(table: sql.Table, names: list[str]) -> None:
    if absent := [name for name in names if name not in table.columns]:
        problem = f"The table {table.fullname} exists, but lacks the columns {list_names(absent)}. "
        raise InputError(problem + "Add them, or " + CHOOSE_ANOTHER)


def _key_type(column: sql.Column[Any]) -> type:
    if isinstance(column.type, sql.Uuid):
        return UUID
    return int if isinstance(column.type, sql.Integer | sql.Numeric | sql.Float) else str


def _as_keys(names: Collection[str], kind: Callable[[str], object]) -> dict[str, object]:
    """Return the names that keep their spelling in a type, and their values. 007 is no whole number."""
    keys = {}
    for name in names:
        try:
            if str(key := kind(name)) == name:
                keys[name] = key
        except ValueError:
            continue
    return keys
