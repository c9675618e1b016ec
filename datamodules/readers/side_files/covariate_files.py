"""Covariates from further files, joined to the load by time, by meter or station, and by time of issue."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names
from datamodules.panel.issued import IssuedValues
from datamodules.panel.panel import Covariate, Panel, rows_of, take_rows
from datamodules.panel.quantities import Measure
from datamodules.panel.timegrid import DAY, TimeGrid
from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.columns.covariate_names import find_name, split_unit
from datamodules.readers.columns.layouts import DAY_ROW_VALUE, Layout, recognise_layout
from datamodules.readers.columns.numbers import is_numeric
from datamodules.readers.conventions import Conventions, read_each
from datamodules.readers.covariate_values import CovariateCells, without_units
from datamodules.readers.formats.detection import read_tables
from datamodules.readers.grid.gridding import Placed, merge_duplicates, place, put_on_grid
from datamodules.readers.grid.local_time import localise_plainly, written_zone
from datamodules.readers.grid.resampling import align, hold_long_intervals
from datamodules.readers.grid.spacing import refuse_strays
from datamodules.readers.table import NotReadings, Table
from datamodules.readers.times.stamps import Stamps
from datamodules.readers.times.time_columns import read_times
from datamodules.settings import SourceSettings

STATION_VALUE = "weather"


@dataclass(frozen=True)
class CovariateReader:
    panel: Panel
    meter_column: str | None
    settings: SourceSettings
    conventions: Conventions
    repairs: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    expected: tuple[str, ...] = ()
    """The covariates of a trained model."""

    def read(self, paths: Iterable[str]) -> list[Covariate]:
        """Read covariates onto the Panel's grid. Several may share a name, if a folder has it in parts."""
        found = []
        for path in paths:
            others = [file for file in self.settings.files if file != path]
            found += read_each(read_tables(path, "--data.covariates", others), self._read_table, self.repairs)
        return [covariate for covariates in found for covariate in covariates]

    def _read_table(self, table: Table) -> list[Covariate]:
        layout = self._layout(without_units(table, table.cells))
        columns = [DAY_ROW_VALUE] if layout.day_columns else self._columns(layout)
        stamps, name = layout.stamped.stamps, table.source.name
        # Weather for one day has no step of its own, and a file's own header beats the load's flag.
        alone = DAY if stamps.times[0] == stamps.times[0].normalize() else self.panel.grid.resolution
        conventions = replace(
            self.conventions,
            stamps=stamps.side or self.conventions.stamps,
            shown={**self.conventions.shown, "step": {alone}},
        )
        readings = layout.read(columns, conventions, self.repairs)
        cells, measures = CovariateCells(table, layout, self.settings.screen, self.repairs), {}
        channels = [channel for _, channel in readings.names]
        for (position, column), channel in product(enumerate(columns), dict.fromkeys(channels)):
            readings, measures[column, channel] = cells.settle(readings, position, column, channel)
        placed = place(readings, conventions, self.repairs, irregular=True)
        if placed.grid.timezone and not self.panel.grid.timezone and self.panel.grid.resolution < DAY:
            self.repairs.append(
                f"{name} is in {placed.grid.timezone}, but the load names no zone, so they are joined by "
                "what their clocks show. Add --data.timezone."
            )
        labels = tuple("/".join(filter(None, pair)) for pair in readings.names)
        blocks: list[tuple[np.ndarray, IssuedValues | None]]
        if readings.issued:
            issues = issued_values(placed, self.panel.grid, conventions, self.repairs)
            blocks = [(issue.latest(len(labels)), issue) for issue in issues]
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
            for covariate in self._assign(
                layout, column, labels, values, issue, [measures[column, channel] for channel in channels]
            )
        ]

    def _layout(self, table: Table) -> Layout:
        settings = self.settings
        named = [column for name in settings.named_covariates if (column := find_name(name, table.cells))]
        time_column = settings.time_column and table.find(settings.time_column)
        stamped = read_times(table, time_column, named, self.conventions)
        key = table.find(self.meter_column) if self.meter_column else None
        return recognise_layout(stamped, key, named)

    def _columns(self, layout: Layout) -> list[str]:
        table = layout.table
        named = [find_name(name, layout.other_columns) for name in self.settings.named_covariates]

        def holds_numbers(name: str) -> bool:
            is_named = not name.startswith("unnamed ")
            return is_numeric(table, name) and table.cells[name].notna().any() and is_named

        columns = [name for name in layout.other_columns if name in named or holds_numbers(name)]
        if not columns:
            problem = "has no column of numbers to use as a covariate. Check --data.covariates."
            raise NotReadings(f"{table.source.path} {problem}")
        if unused := [name for name in layout.other_columns if name not in columns]:
            self.repairs.append(
                f"Left out columns of {table.source.name} that hold no covariate: {list_names(unused)}."
            )
        return columns

    def _assign(
        self,
        layout: Layout,
        column: str,
        labels: tuple[str, ...],
        values: np.ndarray,
        issue: IssuedValues | None,
        measures: list[Measure],
    ) -> list[Covariate]:
        """Assign the rows of `values` to the series. Each row has a label: a meter, a station, or none."""
        series, keys = self.panel.series, layout.keys
        stations = tuple(self.panel.stations.get(name, "\0") for name in series)

        def covariate(name: str, rows: np.ndarray, per_series: bool, by_station: bool = False) -> Covariate:
            issues = (replace(issue, rows=rows),) if issue else ()
            taken, measure = take_rows(values, rows), measures[max(rows.max(), 0)]
            return Covariate(name, taken, True, per_series, issues, True, by_station, measure)

        if labels == ("",):
            stem = layout.table.source.label.rpartition("/")[2]
            for owners in (stations, series):
                if stem in owners and (owners is stations or len(series) > 1):
                    return [covariate(column, rows_of(owners, (stem,)), True, by_station=owners is stations)]
            named = _station_in(column, set(stations))
            if not named and measures[0].unit and not find_name(column, self.expected):
                named = _station_in(split_unit(column)[0], set(stations))
            if named:
                return [covariate(named[1], rows_of(stations, (named[0],)), True, by_station=True)]
            return [covariate(column, np.zeros(1, np.int64), False)]
        # Stations 1 to 11 are not zones 1 to 20: labels are meters if their column or they match.
        key = next(iter(keys.series), keys.channel or "")
        same_column = self.meter_column is not None and key == layout.table.find(self.meter_column)
        is_station = headers.mentions(key, vocabulary.STATION)
        # Numbers may be anything's, so they need a column that is named for meters.
        are_numbers = "".join(labels).isdigit()
        could_be_meters = headers.mentions(key, vocabulary.METER) or not (is_station or are_numbers)
        nested = set(series) <= set(labels) or set(labels) <= set(series)
        are_meters = same_column or set(labels) == set(series) or (could_be_meters and nested)
        if self.panel.stations and (is_station or not are_meters) and keys.series:
            if set(labels).isdisjoint(stations):
                raise InputError(
                    f"{layout.table.source.path} has the stations {list_names(labels, 5)}, but --data.meters "
                    f"names {list_names(sorted(set(self.panel.stations.values())), 5)}. Spell them alike."
                )
            return [covariate(column, rows_of(stations, labels), True, by_station=True)]
        if are_meters:
            return [covariate(column, rows_of(series, labels), True)]
        prefix = key if column == DAY_ROW_VALUE else column
        return [covariate(f"{prefix}_{label}", np.array([row]), False) for row, label in enumerate(labels)]


def _station_in(column: str, stations: set[str]) -> tuple[str, str] | None:
    """Return the station that a column such as "temp_north" is for, and the rest of its name."""
    for station in sorted(stations, key=len, reverse=True):
        name = re.escape(station)
        if match := re.fullmatch(rf"{name}(?:[ _.-]+(.+))?|(.+?)[ _.-]+{name}", column, re.IGNORECASE):
            return station, match[1] or match[2] or STATION_VALUE
    return None


def issued_values(
    placed: Placed, target: TimeGrid, conventions: Conventions, repairs: list[str]
) -> list[IssuedValues]:
    """Put each column's forecasts on the load's steps: averaged where finer, and held where coarser."""
    readings, grid = placed.readings, placed.grid
    assert readings.issued is not None
    refuse_strays(readings.with_stamps(readings.issued), np.arange(len(readings.lines)))
    zone = written_zone(readings.issued, conventions, pd.Timedelta(0))
    zone = zone or written_zone(readings.stamps, conventions, pd.Timedelta(0))
    issue, issue_times = pd.factorize(_on_timeline(_aware(readings.issued, zone), target), sort=True)

    length = int(placed.steps.max()) + 1
    cells = (issue * len(readings.names) + readings.series) * length + placed.steps
    cells, values = merge_duplicates(placed, cells, repairs)
    issue, rest = np.divmod(cells, len(readings.names) * length)
    row, own_step = np.divmod(rest, length)
    starts, ends = (_on_timeline(grid.times(own_step + shift), target) - target.start for shift in (0, 1))
    if grid.resolution < target.resolution:
        first, counts = np.asarray(starts // target.resolution), np.ones(len(starts), np.int64)
    else:
        first = np.asarray(-(-starts // target.resolution))
        counts = np.maximum(np.asarray(-(-ends // target.resolution)) - first, 0)
    record = np.repeat(np.arange(len(first)), counts)
    step = first[record] + np.arange(len(record)) - np.repeat(np.cumsum(counts) - counts, counts)

    means = pd.DataFrame(values[record]).groupby([row[record], step, issue[record]]).mean()
    row, step, issue = (means.index.get_level_values(level).to_numpy() for level in range(3))
    made = np.asarray((issue_times - target.start) // target.resolution)[issue]
    if late := int((made > step).sum()):
        repairs.append(
            f"Values in {readings.source.name} that were issued after their time, and are not used: {late:,}."
        )
    return [IssuedValues.of(row, step, made, means[column].to_numpy()) for column in means]


def _aware(stamps: Stamps, zone: str | None) -> pd.DatetimeIndex:
    if stamps.times.tz is not None or zone is None:
        return stamps.times
    return localise_plainly(stamps.times, zone).tz_localize("UTC").tz_convert(zone)


def _on_timeline(times: pd.DatetimeIndex, grid: TimeGrid) -> pd.DatetimeIndex:
    """Return naive times: in UTC where the grid has a zone, and else on the clock."""
    if grid.timezone is None:
        return times.tz_localize(None)
    return localise_plainly(times, grid.timezone) if times.tz is None else times.tz_convert(None)
