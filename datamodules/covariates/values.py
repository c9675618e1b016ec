"""A table's covariates, each in one unit and without its sentinels, before anything is averaged."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.names import measure_in, quantity_in, split_unit, unit_for
from metercast.datamodules.covariates.sentinels import find_sentinels
from metercast.datamodules.messages import count
from metercast.datamodules.panel.quantities import WEATHER_UNITS, Measure, convert, weather_unit
from metercast.datamodules.readers.applying.rows import Readings
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.table import Table, as_text, spread_sample

DEGREES_IN_TITLE = re.compile(r"(?i)[°º] ?[CF]\b|celsius|fahrenheit")
UNIT_IN_CELL = r"^\s*([-+\u2212]?[\d.,]*\d)\s*([^\d\s.,:+-].{0,18}?)\s*$"


def settle_covariate(
    readings: Readings, written: Table, position: int, channel: str | None, screen: bool
) -> tuple[Readings, Measure]:
    """Convert and screen a column, or its rows of one channel. `written` is from before `without_units`."""
    column, plan = readings.columns[position], readings.plan
    name, source, settled = channel or column, readings.source, np.require(readings.values, requirements="W")
    measure = _in_header(written, plan, column, channel)
    is_own = np.array([not channel or label == channel for _, label in readings.names])[readings.series]
    units = _row_units(written, plan, column, measure.quantity or name).reindex(readings.lines)
    if stated := units[is_own].dropna().unique().tolist():
        measure = Measure(measure.quantity or WEATHER_UNITS[stated[0]].quantity, stated[0])
    for unit in stated or [measure.unit]:
        rows = np.flatnonzero(is_own & (units.fillna(stated[0]) == unit) if stated else is_own)
        values, times = settled[rows, position].astype(np.float32), readings.stamps.times[rows]
        void = find_sentinels(values, times, readings.series[rows], replace(measure, unit=unit))
        if screen and void.any():
            took = f"Took {count(void.sum(), 'impossible value')} of {name} in {source.name} as missing"
            source.note("covariate_sentinels", f"{took}, such as {values[void][0]:g} at {times[void][0]}.")
            values[void] = np.nan
        if unit and measure.unit and unit != measure.unit:
            if WEATHER_UNITS[unit].quantity != WEATHER_UNITS[measure.unit].quantity:
                problem = f"has {name} in {unit}, but other rows have it in {measure.unit}. Correct it."
                raise readings.refusal(int(rows[0]), problem)
            values, amount = convert(values, unit, measure.unit), count(len(rows), "row")
            source.note(
                "covariate_converted",
                f"Converted {amount} of {name} in {source.name} from {unit} to {measure.unit}.",
            )
        settled[rows, position] = values
    return replace(readings, values=settled), measure


def _in_header(table: Table, plan: TablePlan, column: str, channel: str | None) -> Measure:
    """Return what the name says, or a row of units, or a title."""
    if unit := weather_unit((plan.covariate_units or {}).get(channel or column, "")):
        return Measure(WEATHER_UNITS[unit].quantity, unit)
    measure = measure_in(channel) if channel else measure_in(column, list(table.cells))
    if plan.column("day_column") and not channel:
        measure = Measure(quantity_in(table.source.name))
    unit = unit_for(measure.quantity or channel or column, table.units.get(column, "")) or measure.unit
    if measure.quantity == "temperature" and not unit:
        titled = set(map(weather_unit, DEGREES_IN_TITLE.findall(" ".join(table.titles))))
        unit = titled.pop() if len(titled) == 1 else None
    return Measure(measure.quantity or (WEATHER_UNITS[unit].quantity if unit else None), unit)


def _row_units(table: Table, plan: TablePlan, column: str, name: str) -> pd.Series:
    """Return the unit that each line states in its cell or in a column of units."""
    column = plan.column("day_column") or column
    own = [f"{stem}{mark}unit" for stem in (column.lower(), split_unit(column)[0]) for mark in "_ "]
    beside = [other for other in table.cells if other.lower() in own]
    beside += [other for other in table.cells if headers.is_just(other, vocabulary.UNIT)]
    if not (in_cells := _has_units(table, column, name)) and not beside:
        return pd.Series([], dtype="str")
    texts = as_text(table.cells[column if in_cells else beside[0]])
    texts = texts.str.extract(UNIT_IN_CELL)[1] if in_cells else texts
    known = {text: unit for text in texts.dropna().unique() if (unit := unit_for(name, text))}
    if not in_cells and len(set(plan.having("load", "covariate", "unused")) - set(beside)) > 1:
        # Among several columns, one of units serves only those that are named for its quantity.
        known = {text: unit for text, unit in known.items() if WEATHER_UNITS[unit].quantity == name}
    return texts[~texts.index.duplicated()].map(known)


def without_units(table: Table, columns: Iterable[str]) -> Table:
    """Return the table with bare numbers in place of cells such as "47 °F" or "12 mph"."""
    bare = {}
    for column in columns:
        if _has_units(table, column, name := measure_in(column).quantity or column):
            parts = (cells := table.cells[column].astype("str")).str.extract(UNIT_IN_CELL)
            known = [text for text in parts[1].dropna().unique() if unit_for(name, text)]
            bare[column] = parts[0].where(parts[1].isin(known), cells)
    return replace(table, cells=table.cells.assign(**bare)) if bare else table


def _has_units(table: Table, column: str, name: str) -> bool:
    if table.kinds[column] != "O":
        return False
    # The end counts for itself, as that is where today's rows are added.
    cells = (*table.sample(column), *spread_sample(table.cells[column].iloc[-9:]))
    return any((match := re.match(UNIT_IN_CELL, cell)) and unit_for(name, match[2]) for cell in cells)
