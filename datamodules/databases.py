"""A database that SQLAlchemy can reach: its connections, the names of its tables, and its errors."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import sqlalchemy as sql
from sqlalchemy.exc import ArgumentError, NoSuchModuleError, SQLAlchemyError

from metercast.datamodules.addresses import server_of, with_secrets
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Text

PATIENCE_SECONDS = 30
LONGEST_REASON = 300
POSTGRESQL_EXTRA = 'PostgreSQL is an extra. Install it in a checkout with: pip install ".[postgresql]"'


@dataclass(frozen=True)
class TableName:
    schema: str | None
    name: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """Split a name such as metering.readings at its dot. A part in double quotes may hold one."""
        *schema, name = next(csv.reader([" ".join(text.splitlines())], delimiter="."))
        return cls(".".join(schema) or None, name)

    def __str__(self) -> str:
        return ".".join(filter(None, (self.schema, self.name)))


@dataclass(frozen=True)
class Database:
    address: str
    """Its URL without the password."""

    @classmethod
    def at(cls, address: str) -> Self:
        return cls(server_of(address))

    @cached_property
    def url(self) -> sql.URL:
        url = None
        with suppress(ArgumentError, ValueError):
            url = sql.make_url(with_secrets(self.address))
        # Without a file, SQLite would take a forecast into its memory, and lose it.
        if not url or (url.get_backend_name() == "sqlite" and url.database in (None, "", ":memory:")):
            example = "postgresql://USER@HOST:PORT/DATABASE, sqlite:///FILE or s3://BUCKET/KEY"
            raise InputError(f"{self.address} is no valid address. Write it like {example}.")
        if url.get_backend_name() not in ("postgresql", "postgres"):
            return url
        options = {"connect_timeout": str(PATIENCE_SECONDS), **url.query}
        return url.set(drivername="postgresql+psycopg", query=options)

    @property
    def is_postgresql(self) -> bool:
        return self.url.get_backend_name() == "postgresql"

    @property
    def is_sqlite(self) -> bool:
        return self.url.get_backend_name() == "sqlite"

    @property
    def libpq_uri(self) -> str:
        """The URL as PostgreSQL's own library reads it, for which a plus is no space."""
        uri, mark, options = self.url.set(drivername="postgresql").render_as_string(False).partition("?")
        return uri.replace(" ", "%20") + mark + options.replace("+", "%20")

    @property
    def file(self) -> Path | None:
        """The file of an SQLite database."""
        return Path(self.url.database or "") if self.is_sqlite and "uri" not in self.url.query else None

    @contextmanager
    def transaction(self, failure: Text, remedy: Text) -> Iterator[sql.Connection]:
        """Yield a connection whose work is committed if the block succeeds, and else undone."""
        engine = self._engine()
        errors = SQLAlchemyError, engine.dialect.loaded_dbapi.Error
        with self.explaining(failure, remedy, *errors), engine.begin() as connection:
            yield connection

    @contextmanager
    def explaining(self, failure: Text, remedy: Text, *errors: type[Exception]) -> Iterator[None]:
        """Give a driver's error as one line, without the statement, and without a password that it quotes."""
        try:
            yield
        except errors as error:
            reason = str(getattr(error, "orig", None) or error).partition("\nLINE ")[0]
            for secret in (self.url.password, *self.url.normalized_query.get("password", ())):
                reason = reason.replace(secret, "***") if secret else reason
            reason = " ".join(reason.split())[:LONGEST_REASON].rstrip(".")
            if "password" in reason:
                remedy = "Give the password in the URL" + " or in PGPASSWORD" * self.is_postgresql + "."
                remedy += " No config or checkpoint keeps it."
            raise InputError(failure + f": {reason}. " + remedy) from None

    def _engine(self) -> sql.Engine:
        options = {"timeout": PATIENCE_SECONDS} if self.is_sqlite else {}
        try:
            return sql.create_engine(self.url, poolclass=sql.NullPool, connect_args=options)
        except NoSuchModuleError:
            raise InputError(
                f"SQLAlchemy knows no database '{self.url.drivername}'. Install its dialect, or give a file, "
                "an s3:// address, or a URL such as postgresql://USER@HOST/DATABASE."
            ) from None
        except ImportError as error:
            missing = f"{self.address} needs the driver {error.name}. Install it with pip."
            raise InputError(POSTGRESQL_EXTRA if self.is_postgresql else missing) from None
        except (ArgumentError, TypeError, ValueError):
            raise InputError(f"{self.address} is no valid URL for its database. Check its form.") from None


def table_names(connection: sql.Connection, schema: str | None) -> list[str]:
    """Return the tables and the views of a schema."""
    inspector = sql.inspect(connection)
    names = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
    with suppress(NotImplementedError):
        names += inspector.get_materialized_view_names(schema)
    return names


def find_table(connection: sql.Connection, given: TableName) -> TableName | None:
    """Return the table of exactly this name, or else the one that SQL means by it without quotes."""
    folded = TableName(given.schema and given.schema.lower(), given.name.lower())
    inspector = sql.inspect(connection)
    return next((table for table in (given, folded) if inspector.has_table(table.name, table.schema)), None)
