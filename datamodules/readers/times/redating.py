"""--data.first_timestamp: times for a file that has none, or invented ones."""

from dataclasses import replace

import pandas as pd

from datamodules.errors import InputError
from datamodules.panel.timegrid import DAY, parse_resolution, parse_time
from datamodules.readers.conventions import Conventions
from datamodules.readers.table import NotReadings, Table
from datamodules.readers.times.stamps import Stamps
from datamodules.readers.times.time_columns import StampedTable, read_times
from datamodules.settings import SourceSettings


def redated(
    table: Table, settings: SourceSettings, value_columns: list[str], conventions: Conventions
) -> StampedTable:
    first = parse_time(str(settings.first_timestamp), "--data.first_timestamp")
    try:
        stamped = read_times(table, settings.time_column, value_columns, conventions)
    except NotReadings:
        if settings.time_column:
            raise
        return _dated_in_order(table, first, settings, conventions)
    times = stamped.stamps.times.tz_localize(None)
    note = f"Moved the timestamps of {table.source.name} from {times.min()} to start at {first}."
    shifted = times + (first.tz_localize(None) - times.min())
    stamps = Stamps(shifted.tz_localize(first.tz) if first.tz else shifted)
    return replace(
        stamped, stamps=stamps, table=replace(stamped.table, repairs=(*stamped.table.repairs, note))
    )


def _dated_in_order(
    table: Table, first: pd.Timestamp, settings: SourceSettings, conventions: Conventions
) -> StampedTable:
    if not settings.resolution:
        raise InputError(
            f"{table.source.path} has no timestamps. Give the step between its rows with --data.resolution."
        )
    step, zone = parse_resolution(settings.resolution), conventions.file_timezone or conventions.timezone
    if first.tz is None and zone and step < DAY:
        first = first.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    # By line, so that an empty row is a gap and does not shift all that follows.
    times = pd.DatetimeIndex(first + (table.cells.index - table.cells.index[0]) * step).as_unit("us")
    note = f"Dated the rows of {table.source.name} from {first} on."
    return StampedTable(replace(table, repairs=(*table.repairs, note)), Stamps(times, step=step), [], [])
