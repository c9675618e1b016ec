"""The load file as a Panel, with the covariates that it holds itself."""

import unicodedata
from collections import defaultdict
from pathlib import Path

import numpy as np

from datamodules.errors import InputError, list_names
from datamodules.panel import Covariate, Panel
from datamodules.readers import headers
from datamodules.readers.gridding import Clock, put_on_grid
from datamodules.readers.layouts import Layout, recognise_layout
from datamodules.readers.numbers import is_numeric
from datamodules.readers.table import read_table
from datamodules.settings import SourceSettings


def read_load_file(path: Path, settings: SourceSettings, clock: Clock) -> tuple[Panel, Layout]:
    table = read_table(path, "--data.path")
    covariates = [column for name in settings.named_covariates if (column := table.find(name))]
    named = [table.column(name, "--data.load_columns") for name in dict.fromkeys(settings.load_columns or ())]
    if both := set(named) & set(covariates):
        raise InputError(f"{list_names(both)} cannot be both load and a covariate. Remove it from one list.")
    layout = recognise_layout(table, settings.time_column, settings.series_column, named + covariates)
    if layout.interval_columns:
        loads, covariates = [], []
    else:
        loads = named or _load_columns(layout, covariates)
    if layout.series_column and len(loads) > 1:
        raise InputError(
            f"{path} names its meters in '{layout.series_column}', so one column must hold the load, not "
            f"{list_names(loads, 8)}. Name it with --data.load_columns."
        )
    readings = layout.read(loads + covariates, settings.decimal)
    gridded = put_on_grid(readings, clock)

    repairs = layout.repairs + gridded.repairs
    if not named and (unused := [name for name in layout.other_columns if name not in loads + covariates]):
        repairs.append(
            f"Left out columns that do not look like load: {list_names(unused)}. To use one, list it in "
            "--data.load_columns, --data.past_covariates or --data.future_covariates."
        )
    if readings.series is None:
        series = tuple(loads) or ("load",)
        load = gridded.values[: len(series), 0]
    else:
        series, load = tuple(readings.series.categories), gridded.values[0]
    own_covariates = gridded.values[len(gridded.values) - len(covariates) :]
    unit, unit_notes = _unit(path, loads, settings.unit)
    panel = Panel(
        load=load,
        series=series,
        grid=gridded.grid,
        unit=unit,
        covariates=tuple(
            Covariate(name, values, known_ahead=True, per_series=layout.series_column is not None)
            for name, values in zip(covariates, own_covariates, strict=True)
        ),
        repairs=(*repairs, *unit_notes, *_look_alikes(series)),
    )
    if np.isnan(load).all():
        raise InputError(f"{path} holds no load: every value is empty. Check --data.load_columns.")
    return panel, layout


def _load_columns(layout: Layout, covariates: list[str]) -> list[str]:
    cells = layout.table.cells
    numeric = [name for name in layout.other_columns if name not in covariates and is_numeric(cells[name])]
    loads = [name for name in numeric if not headers.is_not_load(name)]
    named_as_load = [name for name in loads if headers.is_load(name)]
    # One "demand" column among weather columns is one series, not a fleet.
    among_covariates = len(named_as_load) == 1 and (bool(covariates) or len(loads) < len(numeric))
    if named_as_load and (layout.series_column or among_covariates):
        loads = named_as_load
    if not loads:
        raise InputError(
            f"{layout.table.path} has no column that looks like load among {list_names(cells, 8)}. "
            "Name it with --data.load_columns."
        )
    return loads


def _look_alikes(series: tuple[str, ...]) -> list[str]:
    spellings = defaultdict(list)
    for name in series:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(f"'{name}'")
    return [
        f"{' and '.join(names)} are read as different meters. If they are one, spell them alike."
        for names in spellings.values()
        if len(names) > 1
    ]


def _unit(path: Path, loads: list[str], given: str | None) -> tuple[str | None, list[str]]:
    units = {unit for name in loads if (unit := headers.unit_in(name))}
    if given:
        unit = headers.parse_unit(given)
        others = list_names(sorted(units - {unit}))
        note = f"The header of {path.name} says {others}, but --data.unit is {unit}. No value was converted."
        return unit, [note] if others else []
    if len(units) > 1:
        raise InputError(
            f"The load columns of {path} are in different units ({list_names(sorted(units))}). "
            "Choose those of one unit with --data.load_columns."
        )
    return (units.pop() if units else None), []
