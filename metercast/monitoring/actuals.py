"""The readings that an archive is scored against."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import HOUR, describe_duration
from metercast.datamodules.panel.units import conversion_factor, parse_unit
from metercast.datamodules.settings import DataSettings, SourceSettings, Trait, settings_with
from metercast.storage.issues import ForecastMetadata


def read_actuals(issue: ForecastMetadata, meters: frozenset[str], given: Mapping[str, object]) -> Panel:
    """Read the load as the issue's own was read, in its step and its unit."""
    settings, defaults = DataSettings().updated({**issue.settings, **given}), DataSettings()
    panel = read_panel(
        settings,
        TrainingSchema(meters, issue.resolution, unit=issue.unit),
    )
    if panel.grid.resolution != issue.resolution:
        found, wanted = map(describe_duration, (panel.grid.resolution, issue.resolution))
        remedy = f"Add --data.resolution {wanted} and --data.unit, or export them in such steps."
        raise InputError(f"The readings have steps of {found}, but the forecasts of {wanted}. {remedy}")
    if bool(panel.grid.timezone) != bool(issue.timezone):
        raise InputError("The readings have a time zone, but the forecasts have none. Give the same export.")
    if "unit" not in given and panel.stated_unit and panel.unit != panel.stated_unit:
        panel = panel.noting(
            f"The readings say {panel.stated_unit}, but are taken for {panel.unit}, as before."
        )
    carried = [
        f"--data.{name} {getattr(settings, name)}"
        for name in settings_with(Trait.READINGS, SourceSettings)
        if name not in given and getattr(settings, name) != getattr(defaults, name)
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
        f"Converted the readings from {unit} to the forecasts' {wanted}."
    )
