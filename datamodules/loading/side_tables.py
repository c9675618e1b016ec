"""Add the table of meters and the user's holidays, from their files or from a checkpoint's copy."""

from dataclasses import replace

from metercast.datamodules.errors import list_names
from metercast.datamodules.loading.place import may_fetch
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.days_off import regional_holidays_note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.readers.side_files.holiday_file import read_holidays
from metercast.datamodules.readers.side_files.meters_file import Meters, read_meters
from metercast.datamodules.readers.source import conventions_of, look_alikes
from metercast.datamodules.settings import SourceSettings


def with_meter_table(panel: Panel, settings: SourceSettings, schema: TrainingSchema) -> Panel:
    """Give the Panel what the table says of its meters: groups, limits, stations, coordinates and proxies."""
    path, copy = settings.meters, schema.copy
    meters = Meters(copy.stations, schema.groups, copy.likes, copy.limits, copy.coordinates)
    # Without a copy, only the file knows the stations that the covariates need.
    needs_stations = not copy.fingerprints and settings.covariates
    if path and (needs_stations or not _is_copied(path, settings, schema)):
        meters = read_meters(path, conventions_of(settings), panel.series, schema.series, may_fetch(settings))
        panel = panel.noting(*meters.notes, *look_alikes(meters.groups, "groups"))
    panel = replace(panel, groups=meters.groups, likes=meters.likes, limits=meters.limits)
    panel = replace(panel, stations=meters.stations, coordinates=meters.coordinates)
    grouped = {name for names in meters.groups.values() for name in names}
    if grouped and (outside := tuple(name for name in panel.series if name not in grouped)):
        names = list_names(outside, 10)
        text = Message("{data.meters} gives no group for {names}, so no total has them.", names=names)
        panel = panel.noting(Note("meters_without_group", text, outside))
    return panel


def with_holidays(panel: Panel, settings: SourceSettings, schema: TrainingSchema) -> Panel:
    if settings.holidays and not _is_copied(settings.holidays, settings, schema):
        days = read_holidays(settings.holidays, conventions_of(settings))
        summary = f"{settings.holidays}: {len(days):,} holidays from {min(days)} to {max(days)}"
        panel = replace(panel, holidays=days, sources=(*panel.sources, summary))
    if settings.country and (hint := regional_holidays_note(settings.country)):
        panel = panel.noting(hint)
    return panel


def _is_copied(path: str, settings: SourceSettings, schema: TrainingSchema) -> bool:
    return path in settings.inherited and schema.copy.stands_for(path)
