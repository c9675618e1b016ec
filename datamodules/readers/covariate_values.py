"""A table's covariates, each in one unit and without its sentinels, before anything is averaged."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.messages import count
from datamodules.panel.quantities import WEATHER_UNITS, Measure, convert, weather_unit
from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.columns.covariate_names import measure_in, quantity_in, split_unit, unit_for
from datamodules.readers.columns.layouts import Layout, Readings
from datamodules.readers.table import Table, spread_sample
from datamodules.screening.sentinels import find_sentinels

UNIT_IN_CELL = r"^\s*([-+\u2212]?[\d.,]*\d)\s*([^\d\s.,:+-].{0,18}?)\s*$"


@dataclass(frozen=True)
class CovariateCells:
    """Reads the covariates of a table. `written` is the table before `without_units`."""

    written: Table
    layout: Layout
    screen: bool
    repairs: list[str]

    def settle(
        self, readings: Readings, position: int, column: str, channel: str | None = None
    ) -> tuple[Readings, Measure]:
        """Convert and screen a column of the readings, or only its rows of one channel."""
        name, source = channel or column, self.written.source.name
        measure = self._in_header(column, channel)
        chosen = np.array([not channel or label == channel for _, label in readings.names])
        rows = np.flatnonzero(chosen[readings.series])
        values, times = readings.values[rows, position], readings.stamps.times[rows]
        units = self._row_units(column, measure.quantity or name, readings.lines[rows])
        if stated := units.dropna().unique().tolist():
            measure = Measure(measure.quantity or WEATHER_UNITS[stated[0]].quantity, stated[0])
            units = units.fillna(stated[0])
        for unit in stated or [measure.unit]:
            part = np.flatnonzero(units == unit) if stated else np.arange(len(rows))
            if self.screen:
                series = readings.series[rows[part]]
                void = part[find_sentinels(values[part], times[part], series, replace(measure, unit=unit))]
                if len(void):
                    self.repairs.append(
                        f"Took {count(len(void), 'impossible value')} of {name} in {source} as missing, "
                        f"such as {values[void[0]]:g} at {times[void[0]]}."
                    )
                values[void] = np.nan
            if unit and measure.unit and unit != measure.unit:
                if WEATHER_UNITS[unit].quantity != WEATHER_UNITS[measure.unit].quantity:
                    problem = f"has {name} in {unit}, but other rows have it in {measure.unit}. Correct it."
                    raise readings.refusal(int(rows[part[0]]), problem)
                values[part] = convert(values[part], unit, measure.unit)
                amount = f"{count(len(part), 'row')} of {name} in {source}"
                self.repairs.append(f"Converted {amount} from {unit} to {measure.unit}.")
        if not np.array_equal(values, readings.values[rows, position], equal_nan=True):
            readings = replace(readings, values=readings.values.copy())
            readings.values[rows, position] = values
        return readings, measure

    def _in_header(self, column: str, channel: str | None) -> Measure:
        """Return what the name says, or a row of units, or a title."""
        table = self.written
        measure = measure_in(channel) if channel else measure_in(column, list(table.cells))
        if self.layout.day_columns and not channel:
            measure = Measure(quantity_in(table.source.name))
        name = measure.quantity or channel or column
        unit = unit_for(name, table.units.get(column, "")) or measure.unit
        if measure.quantity == "temperature" and not unit:
            titled = re.findall(r"(?i)[°º] ?[CF]\b|celsius|fahrenheit", " ".join(table.titles))
            unit = weather_unit(titled[0]) if len(set(map(weather_unit, titled))) == 1 else None
        return Measure(measure.quantity or (WEATHER_UNITS[unit].quantity if unit else None), unit)

    def _row_units(self, column: str, name: str, lines: np.ndarray) -> pd.Series:
        """Return the unit that each line states in its cell or in a column of units, or else NaN."""
        table, days = self.written, self.layout.day_columns
        column = days.names[0] if days else column
        own = [f"{stem}{mark}unit" for stem in (column.lower(), split_unit(column)[0]) for mark in "_ "]
        beside = [other for other in table.cells if other.lower() in own]
        beside += [other for other in table.cells if headers.is_just(other, vocabulary.UNIT)]
        if in_cells := _has_units(table, column, name):
            texts = table.cells[column].astype("str").str.extract(UNIT_IN_CELL)[1]
        elif beside:
            texts = table.cells[beside[0]].astype("str")
        else:
            return pd.Series([], dtype="str")
        known = {text: unit for text in texts.dropna().unique() if (unit := unit_for(name, text))}
        if not in_cells and len(set(self.layout.other_columns) - set(beside)) > 1:
            # Among several columns, one of units serves only those that are named for its quantity.
            known = {text: unit for text, unit in known.items() if WEATHER_UNITS[unit].quantity == name}
        return texts[~texts.index.duplicated()].map(known).reindex(lines).reset_index(drop=True)


def without_units(table: Table, columns: Iterable[str]) -> Table:
    """Return the table with bare numbers in place of cells such as "47 °F" or "12 mph"."""
    bare = {}
    for column in columns:
        if _has_units(table, column, name := measure_in(column).quantity or column):
            parts = table.cells[column].astype("str").str.extract(UNIT_IN_CELL)
            known = [text for text in parts[1].dropna().unique() if unit_for(name, text)]
            bare[column] = parts[0].where(parts[1].isin(known), table.cells[column])
    return replace(table, cells=table.cells.assign(**bare)) if bare else table


def _has_units(table: Table, column: str, name: str) -> bool:
    if column in table.typed_numbers:
        return False
    cells = table.cells[column]
    # The end counts for itself, as that is where today's rows are added.
    matches = (re.match(UNIT_IN_CELL, cell) for cell in (*spread_sample(cells), *spread_sample(cells[-9:])))
    return any(match and unit_for(name, match[2]) for match in matches)
