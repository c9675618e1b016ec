"""--data.first_timestamp: times for a file that has none, or invented ones."""

from dataclasses import replace

import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.timegrid import DAY, parse_resolution, parse_time
from metercast.datamodules.readers.table import NotReadings, Table
from metercast.datamodules.readers.times.stamps import Stamps
from metercast.datamodules.readers.times.time_columns import StampedTable, read_times
from metercast.datamodules.settings import SourceSettings


def read_or_redate(table: Table, settings: SourceSettings, value_columns: list[str]) -> StampedTable:
    if not settings.first_timestamp:
        return read_times(table, settings.time_column, value_columns)
    first, source = parse_time(settings.first_timestamp, "--data.first_timestamp"), table.source
    try:
        stamped = read_times(table, settings.time_column, value_columns)
    except NotReadings:
        if settings.time_column:
            raise
        return _dated_in_order(table, first, settings.resolution)
    times = stamped.stamps.moments.tz_localize(None)
    source.note(f"Moved the timestamps of {source.name} from {times.min()} to start at {first}.")
    shifted = (times + (first.tz_localize(None) - times.min())).tz_localize(first.tz)
    return replace(stamped, stamps=Stamps.of(shifted, stamped.stamps.codes))


def _dated_in_order(table: Table, first: pd.Timestamp, resolution: str | None) -> StampedTable:
    source, conventions = table.source, table.source.conventions
    if not resolution:
        raise InputError(f"{source.path} has no timestamps. Give its step with --data.resolution.")
    step, zone = parse_resolution(resolution), conventions.file_timezone or conventions.timezone
    if first.tz is None and zone and step < DAY:
        first = first.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    # By line, so that an empty row is a gap and does not shift all that follows.
    times = pd.DatetimeIndex(first + (table.cells.index - table.cells.index[0]) * step).as_unit("us")
    source.note(f"Dated the rows of {source.name} from {first} on.")
    return StampedTable(table, Stamps.of(times, step=step), [], [])
