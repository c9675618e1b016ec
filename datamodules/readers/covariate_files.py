"""Covariates from further files, joined to the load by time, and by meter or weather station."""

import re
from dataclasses import dataclass, replace

import numpy as np

from datamodules.errors import InputError, list_names
from datamodules.issued import IssuedValues
from datamodules.panel import Covariate, Panel, rows_of, take_rows
from datamodules.readers import headers, vocabulary
from datamodules.readers.conventions import Conventions, read_each
from datamodules.readers.formats import read_tables
from datamodules.readers.gridding import place, put_on_grid
from datamodules.readers.issued_rows import issued_values
from datamodules.readers.layouts import DAY_ROW_VALUE, Layout, recognise_layout
from datamodules.readers.numbers import is_numeric
from datamodules.readers.resampling import align, hold_long_intervals
from datamodules.readers.table import NotReadings, Table
from datamodules.readers.time_columns import read_times
from datamodules.settings import SourceSettings
from datamodules.timegrid import DAY

STATION_VALUE = "weather"


@dataclass(frozen=True)
class CovariateReader:
    panel: Panel
    meter_column: str | None
    stations: dict[str, str]
    settings: SourceSettings
    conventions: Conventions
    repairs: list[str]
    sources: list[str]

    def read(self, path: str) -> list[Covariate]:
        """On the Panel's grid. Several may have one name, where a folder gives it in parts."""
        others = [each for each in self.settings.files if each != path]
        tables = read_each(read_tables(path, "--data.covariates", others), self._read_table, self.repairs)
        return [covariate for covariates in tables for covariate in covariates]

    def _read_table(self, table: Table) -> list[Covariate]:
        layout = self._layout(table)
        columns = [DAY_ROW_VALUE] if layout.day_columns else self._columns(layout)
        stamps, name = layout.timing.stamps, table.origin.name
        # Weather for one day has no step of its own, and a file's own header beats the load's flag.
        alone = DAY if stamps.times[0] == stamps.times[0].normalize() else self.panel.grid.resolution
        conventions = replace(
            self.conventions,
            stamps=stamps.side or self.conventions.stamps,
            shown={**self.conventions.shown, "step": {alone}},
        )
        readings = layout.read(columns, conventions, self.repairs)
        placed = place(readings, conventions, self.repairs, irregular=True)
        if placed.grid.timezone and not self.panel.grid.timezone and self.panel.grid.resolution < DAY:
            self.repairs.append(
                f"{name} is in {placed.grid.timezone}, but the load names no zone, so they are joined by "
                "what "
                "their clocks show. Add --data.timezone."
            )
        labels = tuple("/".join(filter(None, pair)) for pair in readings.names)
        blocks: list[tuple[np.ndarray, IssuedValues | None]]
        if readings.issued:
            issues = issued_values(placed, self.panel.grid, conventions, self.repairs)
            blocks = [(each.latest(len(labels)), each) for each in issues]
        else:
            gridded = hold_long_intervals(put_on_grid(placed, self.repairs), placed.grid)
            blocks = [(align(values, placed.grid, self.panel.grid), None) for values in gridded]
        issued = ", each origin sees those issued before it" if readings.issued else ""
        self.sources.append(
            f"{name}: {layout.describe()}, covariates from {list_names(map(repr, columns), 4)}{issued}"
        )
        return [
            covariate
            for column, (values, issue) in zip(columns, blocks, strict=True)
            for covariate in self._assign(layout, column, labels, values, issue)
        ]

    def _layout(self, table: Table) -> Layout:
        settings = self.settings
        named = [column for name in settings.named_covariates if (column := table.find(name))]
        timing = read_times(
            table, settings.time_column and table.find(settings.time_column), named, self.conventions
        )
        key = table.find(self.meter_column) if self.meter_column else None
        return recognise_layout(timing, key, named)

    def _columns(self, layout: Layout) -> list[str]:
        table, named = layout.table, [name.lower() for name in self.settings.named_covariates]
        columns = [
            name
            for name in layout.other_columns
            if name.lower() in named
            or (
                is_numeric(table, name)
                and table.cells[name].notna().any()
                and not name.startswith("unnamed ")
            )
        ]
        if not columns:
            raise NotReadings(
                f"{table.origin.path} has no column of numbers to use as a covariate. Check "
                "--data.covariates."
            )
        if unused := [name for name in layout.other_columns if name not in columns]:
            self.repairs.append(
                f"Left out columns of {table.origin.name} that hold no covariate: {list_names(unused)}."
            )
        return columns

    def _assign(
        self,
        layout: Layout,
        column: str,
        labels: tuple[str, ...],
        values: np.ndarray,
        issue: IssuedValues | None,
    ) -> list[Covariate]:
        """`values` has a row for each label: a meter, a station, or none."""
        series, keys = self.panel.series, layout.keys
        stations = tuple(self.stations.get(name, "\0") for name in series)

        def covariate(name: str, rows: np.ndarray, per_series: bool) -> Covariate:
            issues = (replace(issue, rows=rows),) if issue else ()
            return Covariate(name, take_rows(values, rows), True, per_series, issues)

        if labels == ("",):
            stem = layout.table.origin.label.rpartition("/")[2]
            for owners in (stations, series):
                if stem in owners and (owners is stations or len(series) > 1):
                    return [covariate(column, rows_of(owners, (stem,)), True)]
            if named := _station_in(column, set(stations)):
                return [covariate(named[1], rows_of(stations, (named[0],)), True)]
            return [covariate(column, np.zeros(1, np.int64), False)]
        # Stations 1 to 11 are not zones 1 to 20: labels are meters if their column or they match.
        key = next(iter(keys.series), keys.channel or "")
        same_column = self.meter_column is not None and key == layout.table.find(self.meter_column)
        is_station = headers.mentions(key, vocabulary.STATION)
        # Numbers may be anything's, so they need a column that is named for meters.
        could_be_meters = headers.mentions(key, vocabulary.METER) or not (
            is_station or "".join(labels).isdigit()
        )
        nested = set(series) <= set(labels) or set(labels) <= set(series)
        are_meters = same_column or set(labels) == set(series) or (could_be_meters and nested)
        if self.stations and (is_station or not are_meters) and keys.series:
            if set(labels).isdisjoint(stations):
                raise InputError(
                    f"{layout.table.origin.path} has the stations {list_names(labels, 5)}, but --data.meters "
                    f"names {list_names(sorted(set(self.stations.values())), 5)}. Spell them alike."
                )
            return [covariate(column, rows_of(stations, labels), True)]
        if are_meters:
            return [covariate(column, rows_of(series, labels), True)]
        prefix = key if column == DAY_ROW_VALUE else column
        return [covariate(f"{prefix}_{label}", np.array([row]), False) for row, label in enumerate(labels)]


def _station_in(column: str, stations: set[str]) -> tuple[str, str] | None:
    """The station that a column such as "temp_north" is for, and the rest of its name."""
    for station in sorted(stations, key=len, reverse=True):
        name = re.escape(station)
        if match := re.fullmatch(rf"{name}(?:[ _.-]+(.+))?|(.+?)[ _.-]+{name}", column, re.IGNORECASE):
            return station, match[1] or match[2] or STATION_VALUE
    return None
