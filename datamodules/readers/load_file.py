"""One table of load as a Panel, with the covariates that it holds itself."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names
from datamodules.panel.panel import Covariate, Panel, take_rows
from datamodules.panel.timegrid import HOUR
from datamodules.panel.units import is_energy, parse_unit
from datamodules.readers.columns import headers
from datamodules.readers.columns.covariate_names import find_name
from datamodules.readers.columns.keys import combine_channels, read_labels
from datamodules.readers.columns.layouts import (
    DAY_ROW_VALUE,
    METER_FORMATS,
    Layout,
    Readings,
    recognise_layout,
)
from datamodules.readers.columns.load_columns import (
    choose_channels,
    choose_load_columns,
    stated_unit,
    unit_factors,
)
from datamodules.readers.conventions import Conventions
from datamodules.readers.covariate_values import CovariateCells, without_units
from datamodules.readers.formulas import unescape_formula
from datamodules.readers.grid.gridding import Placed, place, put_on_grid
from datamodules.readers.grid.local_time import marks_ends
from datamodules.readers.grid.lone_rows import refuse_lone_rows
from datamodules.readers.grid.spacing import spread_long_intervals
from datamodules.readers.table import NotReadings, Provenance, Table
from datamodules.readers.times.redating import redated
from datamodules.readers.times.time_columns import read_times
from datamodules.settings import SourceSettings


@dataclass(frozen=True)
class LoadFile:
    source: Provenance
    panel: Panel
    longest_interval: pd.Timedelta
    """This exceeds the Panel's resolution where longer readings were spread over its steps."""
    columns: list[str]
    """The columns that hold the load."""
    meter_column: str | None


def read_load_table(
    table: Table, settings: SourceSettings, conventions: Conventions, trained: Collection[str]
) -> LoadFile:
    covariates = _named_covariates(settings, list(table.cells) if settings.named_covariates else [])
    written, table = table, without_units(table, covariates)
    named = _named_load_columns(table, settings, covariates)
    if settings.first_timestamp:
        stamped = redated(table, settings, named + covariates, conventions)
    else:
        stamped = read_times(table, settings.time_column, named + covariates, conventions)
    # A load file's other dates, such as when a row was created, say nothing about its readings.
    layout = recognise_layout(replace(stamped, issued=None), settings.series_column, named + covariates)
    repairs = list(layout.table.repairs)
    layout, channels, covariate_channels = _only_wanted_channels(layout, settings, repairs)
    if layout.day_columns:
        loads, covariates = [], []
        repairs += _doubts_about_day_rows(layout)
    else:
        loads = named or choose_load_columns(layout, covariates, trained, repairs)
    if len(loads) > 1 and layout.keys.series and layout.table.cells[layout.keys.series[0]].nunique() > 1:
        raise InputError(
            f"{table.source.path} names its meters in '{layout.keys.series[0]}', so one column must hold the "
            f"load, not {list_names(loads, 8)}. Name it with --data.load_columns."
        )
    readings = layout.read(loads + covariates, conventions, repairs)
    count = max(1, len(loads))
    stated, readings = _settle_unit(layout, readings, loads, channels, settings.unit, repairs)
    unit = parse_unit(settings.unit) if settings.unit else stated
    cells, measures = CovariateCells(written, layout, settings.screen, repairs), {}
    for position, name in enumerate(covariates, start=count):
        readings, measures[name] = cells.settle(readings, position, name)
    for label in covariate_channels:
        readings, measures[label] = cells.settle(readings, 0, next(iter(loads), DAY_ROW_VALUE), label)
    placed = place(readings, conventions, repairs)
    refuse_lone_rows(placed, count, settings, conventions)
    repairs += _doubts_about_side(placed, conventions)
    values, grid = put_on_grid(placed, repairs), placed.grid

    # Room for the rest of the first and the last long interval.
    margin = HOUR // grid.resolution if grid.resolution < HOUR and np.isnan(values[:count]).any() else 0
    if margin:
        values = np.pad(values, ((0, 0), (0, 0), (margin, margin)), constant_values=np.nan)
        grid = replace(grid, start=grid.start - margin * grid.resolution)
    longest = spread_long_intervals(values[:count].reshape(-1, values.shape[-1]), grid, is_energy(unit))
    if len(loads) > 1 and len(readings.names) == 1:
        series, load = tuple(loads), values[:count, 0]
    elif len(loads) > 1:
        raise InputError(
            f"{table.source.path} has several channels, so one column must hold the load. Name it with "
            "--data.load_columns."
        )
    else:
        series, load = combine_channels(readings.names, values[0], channels, bool(settings.channels), repairs)
        series = tuple(name or next(iter(loads), "load") for name in series)
    if table.separator:
        series = tuple(map(unescape_formula, series))
    if np.isnan(load[0]).all() and np.isnan(load).all():
        raise NotReadings(
            f"{table.source.path} holds no load: every value is empty. Check --data.load_columns."
        )

    embedded = [(name, values[count + at], channels) for at, name in enumerate(covariates)]
    embedded += [(label, values[0], [label]) for label in covariate_channels]
    per_series = bool(layout.keys.series) and len(loads) <= 1
    meters = series if per_series else None
    description = f"{table.source.name}: {layout.describe()}"
    if loads and table.source.kind not in METER_FORMATS:
        description += f", load from {list_names(map(repr, loads), 4)}"
    if not readings.stamps.settled:
        side = "end" if marks_ends(readings.stamps, conventions) else "start"
        description += f"; a stamp marks the {side} of its interval"
    own_covariates = tuple(
        Covariate(
            name,
            _covariate_rows(readings.names, rows, labels, meters),
            True,
            per_series,
            measure=measures[name],
        )
        for name, rows, labels in embedded
    )
    panel = Panel(load, series, grid, unit, own_covariates, sources=(description,), stated_unit=stated)
    used = {*loads, *covariates}
    panel = replace(panel, unused_columns=tuple(name for name in layout.other_columns if name not in used))
    meter_column = next(iter(layout.keys.series), None)
    return LoadFile(table.source, panel.noting(*repairs).trimmed(), longest, loads, meter_column)


def _named_covariates(settings: SourceSettings, names: list[str]) -> list[str]:
    found = (find_name(name, names) for name in settings.named_covariates)
    return list(dict.fromkeys(filter(None, found)))


def _named_load_columns(table: Table, settings: SourceSettings, covariates: list[str]) -> list[str]:
    """Return those of --data.load_columns that this table has. Other files may have the rest."""
    wanted = list(dict.fromkeys(settings.load_columns or ()))
    named = [column for name in wanted if (column := table.find(name))]
    if wanted and not named:
        table.column(wanted[0], "--data.load_columns")  # Refuses it.
    if both := set(named) & set(covariates):
        raise InputError(f"{list_names(both)} cannot be both load and a covariate. Remove it from one list.")
    return named


def _only_wanted_channels(
    layout: Layout, settings: SourceSettings, repairs: list[str]
) -> tuple[Layout, list[str], list[str]]:
    """Return the layout without unwanted channels, the channels of load, and those of covariates."""
    if layout.keys.channel is None:
        if settings.channels:
            raise InputError(
                f"{layout.table.source.path} has no column of channels. Leave out --data.channels."
            )
        return layout, [], []
    labels = read_labels(layout.table, layout.keys.channel)
    wanted = _named_covariates(settings, list(labels.categories))
    covariates = [label for label in labels.categories if label in wanted]
    offered = [label for label in labels.categories if label not in covariates]
    channels = choose_channels(layout.table, offered, settings.channels, repairs)
    return layout.only_rows(labels.isin(channels + covariates)), channels, covariates


def _doubts_about_day_rows(layout: Layout) -> list[str]:
    """Warn if the file's name suggests another quantity, as no column names one in a row per day."""
    name = layout.table.source.name
    if not headers.is_not_load(name) or headers.mentions(name, "load consumption demand export"):
        return []
    return [f"Took the values in {name} for load. If they are not, give that file as --data.covariates."]


def _doubts_about_side(placed: Placed, conventions: Conventions) -> list[str]:
    stamps, step = placed.readings.stamps, placed.grid.resolution
    first, last = stamps.moments[1].min(), stamps.moments[1].max()
    whole_days = first - step == first.normalize() and last == last.normalize()
    if not whole_days or stamps.settled or stamps.side or conventions.stamps:
        return []
    return [
        f"The stamps of {placed.readings.source.name} run from {first:%H:%M} to midnight, and are taken to "
        "start their intervals. If they end them, add --data.stamps end."
    ]


def _settle_unit(
    layout: Layout,
    readings: Readings,
    loads: list[str],
    channels: list[str],
    given: str | None,
    repairs: list[str],
) -> tuple[str | None, Readings]:
    """Return the unit that the file states, and the readings, converted where rows differ in unit."""
    table, keys = layout.table, layout.keys
    units = stated_unit(table, loads, channels, given)
    if keys.unit:
        is_load = np.ones(len(table.cells), bool)
        if keys.channel:
            is_load = read_labels(table, keys.channel).isin(channels)
        unit, factors = unit_factors(table, keys.unit, is_load)
        units = {unit} if unit else units
        if (factors != 1).any():
            readings = replace(readings, values=readings.values.copy())
            per_reading = factors.repeat(len(readings.lines) // len(factors))
            readings.values[:, : max(1, len(loads))] *= per_reading[:, None]
            repairs.append(f"Converted {int((factors != 1).sum()):,} rows of {table.source.name} to {unit}.")
    if not given:
        return next(iter(units), None), readings
    if others := list_names(sorted(units - {parse_unit(given)})):
        repairs.append(
            f"The header of {table.source.name} says {others}, but --data.unit is {parse_unit(given)}. "
            "No value was converted."
        )
    return min(units, default=None), readings


def _covariate_rows(
    names: list[tuple[str, str]], rows: np.ndarray, channels: list[str], series: tuple[str, ...] | None
) -> np.ndarray:
    """Return a covariate's row for each of the series, or the one row that all share."""
    found = {meter: row for row, (meter, channel) in enumerate(names) if not channel or channel in channels}
    if series is None:
        return rows[[next(iter(found.values()))]]
    positions = [found.get(name, found.get(name.rpartition("/")[0], -1)) for name in series]
    return take_rows(rows, np.array(positions))
