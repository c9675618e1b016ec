"""A table, a view or a query in a database. PostgreSQL sends Arrow batches by ADBC, and others send rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from functools import cached_property
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import sqlalchemy as sql
from sqlalchemy.dialects.postgresql.base import PGDialect

from metercast.datamodules.databases import POSTGRESQL_EXTRA, Database, TableName, find_table, table_names
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.messages import Message
from metercast.datamodules.readers.formats.arrow import as_names, is_text, joined, with_plain_types
from metercast.datamodules.readers.stores.selection import HEAD_CELLS, HEAD_ROWS, Selection, naive

QUERY = re.compile(r"\s*(select|with)\s", re.IGNORECASE)
UUID_TEXT = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
ROWS_PER_FETCH = 2**15
UUID, NUMERIC, BOOLEAN = 2950, 1700, 16
READ_AS_THEY_ARE = {BOOLEAN, NUMERIC, 20, 21, 23, 700, 701, 25, 1042, 1043, 1082, 1114, 1184}
"""PostgreSQL's numbers for the types of whole and real numbers, of text, of dates and of timestamps."""
REMEDY = "Check the database's URL, its server, and the table or the query."


class SqlTable:
    kind, is_ordered, is_split_by_time = "database table", False, False

    def __init__(self, database: Database, table: str | None, query: str | None) -> None:
        self.database, self._table, self._query = database, table, query
        self.name = f"{database.address}#{table or 'query'}"

    @classmethod
    def at(cls, address: str, table: str | None = None, query: str | None = None) -> Self:
        """Return what the settings name in a database, or what follows the # of its address."""
        if sum(map(bool, (table, query, named := address.partition("#")[2]))) > 1:
            problem = "{data.table}, {data.query} and a # in the URL each say what to read. Give only one."
            raise InputError(Message(problem))
        if named:
            table, query = (None, named) if QUERY.match(named) else (named, None)
        return cls(Database.at(address), table, query)

    @cached_property
    def head(self) -> pa.Table:
        rows = min(HEAD_ROWS, HEAD_CELLS // len(self._types))
        return joined(self._fetch(self._select(Selection()).limit(rows)))

    @cached_property
    def uuid_columns(self) -> set[str]:
        return {name for name, kind in self._types.items() if kind == UUID}

    def count(self, selection: Selection) -> int:
        if not self.database.is_postgresql:
            statement = sql.select(sql.func.count().label("n")).select_from(
                self._select(selection).subquery()
            )
            return int(joined(self._fetch(statement))[0][0].as_py())
        with self._connection() as connection:
            explained = "EXPLAIN (FORMAT json) " + _with_literals(self._select(selection))
            plans = connection.exec_driver_sql(explained, execution_options={"no_parameters": True})
            return int(plans.scalar_one()[0]["Plan"]["Plan Rows"])

    def extent(self, selection: Selection) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        time = _column(str(selection.time_column))
        ends = sql.func.min(time).label("earliest"), sql.func.max(time).label("latest")
        first, last = joined(self._fetch(self._select(selection).with_only_columns(*ends))).columns
        first, last = naive(first[0].as_py()), naive(last[0].as_py())
        return None if pd.isna(first) or pd.isna(last) else (first, last)

    def meters(self, selection: Selection) -> list[str]:
        found = joined(self._fetch(self._select(selection, [str(selection.meter_column)]).distinct()))
        return as_names(found[0]) if len(found) else []

    def tables(self, selection: Selection, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        return self._fetch(self._select(selection, columns))

    def check(self) -> None:
        """Refuse a table that cannot be read."""
        assert self._types

    @cached_property
    def _source(self) -> sql.FromClause:
        if self._query:
            # The line break ends a last comment. SQLAlchemy would take a colon for a parameter.
            text = re.sub(r"\s*;\s*(--.*\s*)*$", "", self._query).replace(":", r"\:") + "\n"
            return sql.text(text).columns().subquery("readings")
        with self._connection() as connection:
            given = TableName.parse(self._table) if self._table else None
            if given and (found := find_table(connection, given)):
                return sql.table(found.name, schema=found.schema and sql.quoted_name(found.schema, None))
            schema = given.schema if given else None
            names = [str(TableName(schema, name)) for name in table_names(connection, schema)]
        advice = suggest(self._table or "", names) if names else "Check its schema, as in metering.readings."
        if self._table:
            raise InputError(f"{self.database.address} has no table '{self._table}'. {advice}")
        problem = (
            "{address} names no table. End it in #NAME, or for the load add {data.table:NAME} or "
            "{data.query}. "
        )
        raise InputError(Message(problem, address=self.database.address) + advice * bool(names))

    @cached_property
    def _types(self) -> dict[str, object]:
        """The driver's code for the type of each column."""
        # With a parameter, PostgreSQL refuses several statements, of which one could end the read-only mode.
        statement = sql.select(sql.text("*")).select_from(self._source).where(sql.literal(0) == 1)
        with self._connection() as connection:
            return {name: kind for name, kind, *_ in connection.execute(statement).cursor.description}

    def _select(self, selection: Selection, columns: Sequence[str] | None = None) -> sql.Select[Any]:
        values = (self._value(name).label(sql.quoted_name(name, True)) for name in columns or self._types)
        statement, meter = sql.select(*values).select_from(self._source), str(selection.meter_column)
        if selection.meters is not None:
            statement = statement.where(self._is_among(meter, selection.meters))
        if selection.has_period:
            name = str(selection.time_column)
            limits = [_column(name) >= self._day(name, selection.since)] if selection.since else []
            limits += [_column(name) < self._day(name, selection.until)] if selection.until else []
            others = [self._is_among(meter, selection.whole)] if selection.whole else []
            statement = statement.where(sql.or_(sql.and_(*limits), *others))
        return statement

    def _value(self, name: str) -> sql.ColumnElement[Any]:
        is_other = self.database.is_postgresql and self._types[name] not in READ_AS_THEY_ARE
        return sql.cast(_column(name), sql.Text) if is_other else _column(name)

    def _is_among(self, name: str, meters: Sequence[str]) -> sql.ColumnElement[bool]:
        """Compare the keys in their own type, so that an index on them serves."""
        column, keys = self._value(name), list[Any](meters)
        if name in self.uuid_columns:
            column, keys = _column(name), list(filter(UUID_TEXT.fullmatch, meters))
        elif not is_text(self.head.schema.field(name).type):
            keys = [int(key) for key in meters if re.fullmatch(r"0|-?[1-9][0-9]*", key)]
        # Drivers limit the number of parameters, so SQLAlchemy writes the keys as quoted literals.
        return (
            column.in_(sql.bindparam(None, keys, expanding=True, literal_execute=True))
            if keys
            else sql.false()
        )

    def _day(self, name: str, day: date) -> object:
        return day.isoformat() if is_text(self.head.schema.field(name).type) else day

    @contextmanager
    def _connection(self) -> Iterator[sql.Connection]:
        if (file := self.database.file) and not file.is_file():  # Connecting would create it.
            raise InputError(f"There is no file {file}. Check {self.database.address}.")
        with self.database.transaction(f"Cannot read {self.name}", REMEDY) as connection:
            if self.database.is_postgresql or self.database.is_sqlite:
                is_sqlite = self.database.is_sqlite
                connection.exec_driver_sql(
                    "PRAGMA query_only = 1" if is_sqlite else "SET TRANSACTION READ ONLY"
                )
            yield connection

    def _fetch(self, statement: sql.Select[Any]) -> Iterator[pa.Table]:
        fetch = self._fetch_batches if self.database.is_postgresql else self._fetch_rows
        return map(with_plain_types, fetch(statement))

    def _fetch_rows(self, statement: sql.Select[Any]) -> Iterator[pa.Table]:
        with self._connection() as connection:
            result = connection.execution_options(yield_per=ROWS_PER_FETCH).execute(statement)
            for rows in result.partitions(ROWS_PER_FETCH):
                yield pa.table(list(map(_array, zip(*rows, strict=True))), names=list(result.keys()))

    def _fetch_batches(self, statement: sql.Select[Any]) -> Iterator[pa.Table]:
        try:
            from adbc_driver_postgresql import dbapi
        except ImportError:
            raise InputError(POSTGRESQL_EXTRA) from None
        errors = dbapi.Error, OSError, pa.ArrowException
        with (
            self.database.explaining(f"Cannot read {self.name}", REMEDY, *errors),
            dbapi.connect(self.database.libpq_uri) as connection,
            connection.cursor() as cursor,
        ):
            cursor.executescript("SET TRANSACTION READ ONLY; SET LOCAL standard_conforming_strings = on")
            cursor.execute(_with_literals(statement))
            for batch in cursor.fetch_record_batch():
                yield pa.Table.from_batches([batch])


def _column(name: str) -> sql.ColumnClause[Any]:
    return sql.column(sql.quoted_name(name, True))


def _with_literals(statement: sql.Select[Any]) -> str:
    """ADBC fetches by COPY, which takes no parameters."""
    dialect = PGDialect(paramstyle="named")
    return str(statement.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))


def _array(cells: Sequence[object]) -> pa.Array:
    """Make a column of a driver's values. In SQLite, one of numbers may hold text too."""
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
