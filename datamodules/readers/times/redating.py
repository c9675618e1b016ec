"""--data.first_timestamp: times for a file that has none, or invented ones."""

from dataclasses import replace

import pandas as pd

from datamodules.errors import InputError
from datamodules.panel.timegrid import DAY, parse_resolution, parse_time
from datamodules.readers.conventions import Conventions
from datamodules.readers.table import NotReadings, Table
from datamodules.readers.times.stamps import Stamps
from datamodules.readers.times.time_columns import Timing, read_times
from datamodules.settings import SourceSettings


def redated(
    table: Table, settings: SourceSettings, value_columns: list[str], conventions: Conventions
) -> Timing:
    first = parse_time(str(settings.first_timestamp), "--data.first_timestamp")
    try:
        timing = read_times(table, settings.time_column, value_columns, conventions)
    except NotReadings:
        if settings.time_column:
            raise
        return _dated_in_order(table, first, settings, conventions)
    times = timing.stamps.times.tz_localize(None)
    note = f"Moved the timestamps of {table.origin.name} from {times.min()} to start at {first}."
    shifted = times + (first.tz_localize(None) - times.min())
    stamps = Stamps(shifted.tz_localize(first.tz) if first.tz else shifted)
    return replace(timing, stamps=stamps, table=replace(timing.table, repairs=(*timing.table.repairs, note)))


def _dated_in_order(
    table: Table, first: pd.Timestamp, settings: SourceSettings, conventions: Conventions
) -> Timing:
    if not settings.resolution:
        raise InputError(
            f"{table.origin.path} has no timestamps. Give the step between its rows with --data.resolution."
        )
    step, zone = parse_resolution(settings.resolution), conventions.file_timezone or conventions.timezone
    if first.tz is None and zone and step < DAY:
        first = first.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    # By line, so that an empty row is a gap and does not shift all that follows.
    times = pd.DatetimeIndex(first + (table.cells.index - table.cells.index[0]) * step).as_unit("us")
    note = f"Dated the rows of {table.origin.name} from {first} on."
    return Timing(replace(table, repairs=(*table.repairs, note)), Stamps(times, step=step), [], [])
