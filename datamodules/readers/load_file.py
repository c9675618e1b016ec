"""One table of load as a Panel, with the covariates that it holds itself."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.names import find_names
from metercast.datamodules.covariates.values import settle_covariate, without_units
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.datamodules.panel.units import is_energy, parse_unit
from metercast.datamodules.readers.columns import rows
from metercast.datamodules.readers.columns.layouts import Layout, Readings, recognise_layout
from metercast.datamodules.readers.columns.load_columns import MOST_PARTS, Choice, choose_load
from metercast.datamodules.readers.columns.load_units import in_one_unit, stated_unit
from metercast.datamodules.readers.columns.numbers import parse_numbers
from metercast.datamodules.readers.formulas import unescape_formulas
from metercast.datamodules.readers.grid.gridding import place, put_on_grid
from metercast.datamodules.readers.grid.local_time import marks_ends, warn_of_side
from metercast.datamodules.readers.grid.lone_rows import refuse_lone_rows
from metercast.datamodules.readers.grid.meters import as_meters
from metercast.datamodules.readers.grid.spacing import spread_long_intervals
from metercast.datamodules.readers.grid.totals import settle_daily_totals, take_differences
from metercast.datamodules.readers.table import NotReadings, Source, Table
from metercast.datamodules.readers.times.redating import read_or_redate
from metercast.datamodules.settings import SourceSettings


@dataclass(frozen=True)
class LoadFile:
    source: Source
    panel: Panel
    longest_interval: pd.Timedelta
    """This exceeds the Panel's resolution where longer readings were spread over its steps."""
    named: list[str]
    """The entries of --data.load_columns that this file has."""
    meter_column: str | None


def read_load_table(table: Table, settings: SourceSettings, trained: Collection[str]) -> LoadFile:
    source, (table, tested) = table.source, rows.matching_rows(table, settings.where or [])
    covariates = find_names(settings.named_covariates, list(table.cells))
    entries = [name for name in settings.load_columns or () if table.find(name)]
    named = [table.column(name, "--data.load_columns") for name in entries or settings.load_columns or ()]
    if both := set(named := list(dict.fromkeys(named))) & set(covariates):
        raise InputError(f"{list_names(both)} cannot be both load and a covariate. Remove it from one list.")
    stamped = read_or_redate(without_units(table, covariates), settings, named + covariates)
    layout = recognise_layout(stamped, settings.series_column, named + covariates)
    choice = choose_load(layout, settings, named, trained)
    layout, count, columns = choice.layout, len(choice.columns), choice.columns + covariates

    values, units = in_one_unit(choice, _parse(layout, columns))
    readings, statuses = rows.with_gaps_by_status(layout.readings(values), choice.columns, tested)
    readings, measures = rows.without_totals(readings), {}
    embedded = [(name, columns.index(name), "") for name in covariates]
    embedded += [(label, 0, label) for label in choice.covariate_channels]
    for name, at, label in embedded:
        readings, measures[name] = settle_covariate(readings, table, at, columns[at], label, settings.screen)
    placed = place(readings)
    refuse_lone_rows(placed, count, settings)
    values, grid = put_on_grid(placed), placed.grid

    # Room for the rest of the first and the last long interval.
    margin = (DAY if settings.is_by_day else HOUR) // grid.resolution
    if margin > 1 and np.isnan(values[:count]).any():
        values = np.pad(values, ((0, 0), (0, 0), (margin, margin)), constant_values=np.nan)
        grid = replace(grid, start=grid.start - margin * grid.resolution)
    names, load = _rows_of_load(choice, readings, values[:count])
    if not (are_totals := take_differences(load, names, readings, grid, settings.cumulative)):
        warn_of_side(readings, placed.grid.clock(placed.present[[0, -1]]), grid.resolution)
    series, load, parts = as_meters(choice, names, load, grid, named if named[1:] else trained)
    used, channels = (choice.columns, parts) if choice.key else (parts, choice.channels)
    stated = stated_unit(layout.table, used, channels if choice.channels else [], units, settings.unit)
    unit = parse_unit(settings.unit) if settings.unit else stated
    settle_daily_totals(load, series, grid, source, unit, settings.is_by_day)
    longest = spread_long_intervals(load, grid, is_energy(unit))
    if np.isnan(load[0]).all() and np.isnan(load).all():
        raise NotReadings(f"{source.path} holds no load: every value is empty. Check --data.load_columns.")

    per_series = bool(layout.keys.series) and (len(series) == 1 or series != used)
    own = []
    for name, at, label in embedded:
        labels = [label] if label else choice.channels
        found = _covariate_rows(readings, values[at], labels, series if per_series else [""])
        own.append(Covariate(name, found, True, per_series, measure=measures[name]))
    used = layout.day_columns.names if layout.day_columns else used
    roles = {"running total of load" if are_totals else "load": used, "covariate": covariates}
    roles |= {"status": statuses, "tested by --data.where": tested}
    side = f"; a stamp marks the {'end' if marks_ends(readings) else 'start'} of its interval"
    series = unescape_formulas(series) if table.separator else series
    panel = Panel(load.astype(np.float32, copy=False), tuple(series), grid, unit, tuple(own))
    description = layout.describe() + ("" if readings.stamps.settled else side)
    panel = replace(panel, sources=(description,), stated_unit=stated, columns=layout.roles(roles)).noting(
        *source.notes
    )
    return LoadFile(source, panel.trimmed(), longest, entries, next(iter(layout.keys.series), None))


def _parse(layout: Layout, columns: list[str]) -> np.ndarray:
    """Parse the values. A wide table takes half the memory, unless running totals need every digit."""
    table, columns = layout.table, layout.day_columns.names if layout.day_columns else columns
    if len(columns) > MOST_PARTS:
        values = parse_numbers(table, columns)
        if len(values) < 2 or np.mean(np.diff(values[:50], axis=0) < 0) > 0.01:
            return values
    return parse_numbers(table, columns, np.float64)


def _rows_of_load(
    choice: Choice, readings: Readings, values: np.ndarray
) -> tuple[list[tuple[str, str]], np.ndarray]:
    """Return the meter and the part of each row of load in [columns, series, steps], and those rows."""
    is_load = [label not in choice.covariate_channels for _, label in readings.names]
    names = list(compress(readings.names, is_load))
    if not choice.key:
        names = [(meter, column) for column in choice.columns for meter, _ in names]
    elif not choice.channels:
        names = [("", meter) for meter, _ in names]
    return names, (values if all(is_load) else values[:, is_load]).reshape(len(names), -1)


def _covariate_rows(
    readings: Readings, values: np.ndarray, labels: list[str], series: list[str]
) -> np.ndarray:
    """Return a covariate's row for each of the series, from whichever of its channels has a value."""
    found: dict[str, list[int]] = {}
    for row, (meter, label) in enumerate(readings.names):
        if not label or label in labels:
            found.setdefault(meter if len(series) > 1 else series[0], []).append(row)
    own = (found.get(name) or found.get(name.rpartition("/")[0], []) for name in series)
    return np.array([np.fmax.reduce(values[rows], initial=np.nan) for rows in own], np.float32)
