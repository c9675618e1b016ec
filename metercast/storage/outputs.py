"""Where `predict` writes: a file on this machine or in a bucket, or a table in a database."""

from collections.abc import Sequence
from typing import TypeAlias

from metercast.datamodules.addresses import is_database, without_secrets
from metercast.datamodules.buckets import as_path
from metercast.datamodules.databases import Database, TableName
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.settings import SourceSettings
from metercast.storage.forecast_files import FileOutput
from metercast.storage.forecast_tables import TableOutput

Output: TypeAlias = FileOutput | TableOutput
"""Takes a forecast and its side tables in pieces, and commits all of them or none."""


def open_output(place: str, table: str | None, inputs: Sequence[str], data: SourceSettings) -> Output:
    """Return the output that a user names. `inputs` must not be overwritten, and `data` gives the keys."""
    place = without_secrets(place)
    if not is_database(place):
        if table:
            raise InputError(Message("{option.output_table} needs a database's URL as {option.output}."))
        return FileOutput(as_path(place), inputs)
    if not (table := table or place.partition("#")[2]):
        raise InputError(Message("{place} is a database. Add {option.output_table:NAME}.", place=place))
    return TableOutput(Database.at(place), TableName.parse(table), data)
