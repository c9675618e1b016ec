"""The steps from the --data.* settings to a Panel: read, select, screen, resample, and join covariates."""

from collections.abc import Callable
from dataclasses import fields, replace

import pandas as pd

from metercast.datamodules.loading.joining import ChosenLoad, layers_in_turn, with_checked_covariates
from metercast.datamodules.loading.place import Site, lead_days, locate
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.selection import select_meters, select_period, with_readings
from metercast.datamodules.loading.side_tables import with_holidays, with_meter_table
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import describe_duration, parse_resolution
from metercast.datamodules.readers.applying.resampling import resample
from metercast.datamodules.readers.applying.spacing import LongIntervals
from metercast.datamodules.readers.cache import Load
from metercast.datamodules.readers.source import read_load
from metercast.datamodules.screening.impossible import mask_impossible
from metercast.datamodules.screening.quality import Quality, assess, mask_faults
from metercast.datamodules.screening.weather.check import ForecastSteps
from metercast.datamodules.settings import SourceSettings

MOST_REMEMBERED_PANELS = 4
Reader = Callable[[SourceSettings, TrainingSchema | None], Panel]


def read_panel(settings: SourceSettings, schema: TrainingSchema | None = None) -> Panel:
    """Read the load with its covariates. `schema` is what a trained model expects of them."""
    schema = schema or TrainingSchema()
    load = read_chosen_load(settings, schema)
    *_, layers = layers_in_turn(load, settings, schema)
    return with_checked_covariates(layers.joined_to(load.panel, schema), settings, schema)


def read_chosen_load(settings: SourceSettings, schema: TrainingSchema) -> ChosenLoad:
    """Read the chosen meters over the chosen period, without impossible values, at the wanted step."""
    site = locate(settings)
    load = read_load(site.applied_to(settings))
    panel = in_chosen_period(load, site, settings, schema)
    longest = longest_interval(panel, load.long_intervals)
    fleet = load.fleet or load.panel.series
    panel = with_readings(with_chosen_meters(panel, settings, schema, fleet))
    return ChosenLoad(at_wanted_step(panel, longest, settings, schema), fleet, site)


def in_chosen_period(load: Load, site: Site, settings: SourceSettings, schema: TrainingSchema) -> Panel:
    panel = replace(load.panel, unit=load.panel.unit or schema.unit, country=site.country)
    return mask_faults(select_period(panel.noting(*site.notes), settings), settings.mask or ())


def longest_interval(panel: Panel, long: LongIntervals | None) -> pd.Timedelta:
    return long.longest if long and panel.grid.start < long.until else panel.grid.resolution


def with_chosen_meters(
    panel: Panel, settings: SourceSettings, schema: TrainingSchema, fleet: tuple[str, ...] = ()
) -> Panel:
    """Add the table of meters and the holidays, and choose the meters. Of the load, only the names count."""
    named = with_meter_table(replace(panel, series=fleet or panel.series), settings, schema)
    panel = with_holidays(replace(named, series=panel.series), settings, schema)
    return select_meters(panel, settings, schema.series)


def at_wanted_step(
    panel: Panel, longest: pd.Timedelta, settings: SourceSettings, schema: TrainingSchema
) -> Panel:
    """Screen and resample a trimmed Panel: a masked last value does not move the end of the data."""
    panel = settings.history.cut(panel) if settings.history else panel
    panel = panel.noting(*_mixed_steps(panel, longest))
    panel = mask_impossible(panel) if settings.screen else panel
    step = wanted_step(panel, longest, settings, schema)
    return panel if step == panel.grid.resolution else with_readings(resample(panel, step))


def read_and_assess(settings: SourceSettings) -> tuple[Panel, list[Quality]]:
    schema = TrainingSchema()
    load = read_chosen_load(settings, schema)
    end = load.panel.steps
    *_, layers = layers_in_turn(load, settings, schema, ForecastSteps(0, end, end, end, 0))
    panel = with_checked_covariates(layers.joined_to(load.panel, schema), settings, schema)
    return panel, [assess(row, panel.grid.steps_per_day) for row in panel.load]


class RememberingReader:
    """Reads each source once for many runs on the same data, and keeps the latest few."""

    def __init__(self) -> None:
        self._panels: dict[str, Panel] = {}

    def __call__(self, settings: SourceSettings, schema: TrainingSchema | None = None) -> Panel:
        source = settings.with_absolute_paths()
        # The weather of a place is fetched as it was forecast for the horizon.
        ahead = (settings.location or settings.meters) and (
            getattr(settings, "horizon", 0),
            lead_days(settings, 24),
        )
        key = repr(([getattr(source, field.name) for field in fields(SourceSettings)], schema, ahead))
        panel = self._panels.pop(key, None) or read_panel(settings, schema)
        self._panels = dict([*self._panels.items(), (key, panel)][-MOST_REMEMBERED_PANELS:])
        return panel


def wanted_step(
    panel: Panel, longest: pd.Timedelta, settings: SourceSettings, schema: TrainingSchema
) -> pd.Timedelta:
    own, unit = panel.grid.resolution, panel.unit
    if settings.resolution:
        return parse_resolution(settings.resolution)
    if longest > own:
        return schema.resolution or longest
    # Only the unit tells whether to sum or to average the readings for the model's step.
    return schema.resolution if schema.resolution and unit and not schema.resolution % own else own


def _mixed_steps(panel: Panel, longest: pd.Timedelta) -> list[Note]:
    if longest <= panel.grid.resolution:
        return []
    shortest, longer = map(describe_duration, (panel.grid.resolution, longest))
    text = (
        f"The readings mix steps of {shortest} and {longer}. The longer ones count evenly for the steps "
        "that they cover."
    )
    return [Note("mixed_steps", text)]
