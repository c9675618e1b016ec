"""The readings that an archive is scored against."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.history import History
from metercast.datamodules.loading.place import NO_LOCATION
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import HOUR, describe_duration
from metercast.datamodules.panel.units import conversion_factor, parse_unit
from metercast.datamodules.screening.recent_load import REFERENCE_DAYS
from metercast.datamodules.screening.runs import HABIT_WEEKS, PROBATION_WEEKS
from metercast.datamodules.settings import DataSettings, SourceSettings, Trait, settings_with
from metercast.lightning_modules.migrations import plan_of_older_files
from metercast.storage.issues import ForecastMetadata

DAYS_BEFORE_THE_ARCHIVE = 7 * (HABIT_WEEKS + PROBATION_WEEKS) + REFERENCE_DAYS
"""Screening judges the first forecast's readings by so many days before them."""


def actuals_settings(
    issue: ForecastMetadata, first: pd.Timestamp, meters: Iterable[str], given: Mapping[str, object]
) -> DataSettings:
    """Return the settings and the read plan of the issue's own readings, under those that are given.

    Args:
        first: The origin of the archive's first forecast.
    """
    history = History(DAYS_BEFORE_THE_ARCHIVE, first.normalize(), meters=frozenset(meters))
    plan = issue.plan or plan_of_older_files(meters)
    return replace(DataSettings().updated({**issue.settings, **given}), earlier_plan=plan, history=history)


def read_actuals(
    issue: ForecastMetadata, meters: frozenset[str], settings: DataSettings, given: Mapping[str, object]
) -> Panel:
    """Read the load in the issue's step and unit. `given` are those of the settings that the user gave."""
    # The issue's zone may have come from a location, whose weather is not needed here.
    without_weather = replace(settings, timezone=settings.timezone or issue.timezone, location=NO_LOCATION)
    panel = read_panel(without_weather, TrainingSchema(meters, issue.resolution, unit=issue.unit))
    if panel.grid.resolution != issue.resolution:
        found, wanted = map(describe_duration, (panel.grid.resolution, issue.resolution))
        raise InputError(
            Message(
                "The readings have steps of {found}, but the forecasts of {wanted}. Add "
                "{data.resolution:{wanted}} and {data.unit}, or export them in such steps.",
                found=found,
                wanted=wanted,
            )
        )
    if bool(panel.grid.timezone) != bool(issue.timezone):
        raise InputError("The readings have a time zone, but the forecasts have none. Give the same export.")
    if "unit" not in given and panel.stated_unit and panel.unit != panel.stated_unit:
        text = f"The readings say {panel.stated_unit}, but are taken for {panel.unit}, as before."
        panel = panel.noting(Note("unit_overruled", text))
    carried = [
        Message.of(Setting(f"data.{name}", tuple(map(str, value)) if isinstance(value, list) else str(value)))
        for name in settings_with(Trait.READINGS, SourceSettings)
        if name not in given and (value := getattr(settings, name)) != getattr(DataSettings, name, None)
    ]
    summary = [f"As for the forecasts: {list_names(carried)}"] * bool(carried)
    return _in_unit(replace(panel, sources=(*panel.sources, *summary)), issue.unit)


def _in_unit(panel: Panel, wanted: str | None) -> Panel:
    unit = panel.unit and parse_unit(panel.unit)
    if not unit or not wanted or unit == wanted:
        return panel
    if not (factor := conversion_factor(unit, wanted, panel.grid.resolution / HOUR)):
        raise InputError(f"The readings are in {unit}, but the forecasts in {wanted}. Convert them.")
    converted = panel.mapped(f"times {factor}", lambda rows: panel.load[rows] * np.float32(factor))
    return replace(converted, unit=wanted).noting(
        Note("unit_converted", f"Converted the readings from {unit} to the forecasts' {wanted}.")
    )
