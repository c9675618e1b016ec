"""Covariates from further files, joined to the load by time, by meter or station, and by time of issue."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain, product

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.names import find_name, find_names, split_unit
from metercast.datamodules.covariates.values import settle_covariate, without_units
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.panel.issued import IssuedValues
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of, take_rows
from metercast.datamodules.panel.quantities import Measure
from metercast.datamodules.panel.timegrid import DAY, TimeGrid
from metercast.datamodules.readers.columns import headers, vocabulary
from metercast.datamodules.readers.columns.layouts import Layout, recognise_layout
from metercast.datamodules.readers.columns.numbers import holds_codes, is_numeric, parse_numbers
from metercast.datamodules.readers.conventions import Conventions, Undecided
from metercast.datamodules.readers.formats import noaa
from metercast.datamodules.readers.formats.detection import read_tables
from metercast.datamodules.readers.grid.gridding import Placed, merge_duplicates, place, put_on_grid
from metercast.datamodules.readers.grid.local_time import localise_plainly, written_zone
from metercast.datamodules.readers.grid.resampling import align, hold_long_intervals
from metercast.datamodules.readers.grid.spacing import refuse_strays
from metercast.datamodules.readers.table import NotReadings, Table, read_each
from metercast.datamodules.readers.times.stamps import Stamps, parse_stamps
from metercast.datamodules.readers.times.time_columns import read_times, with_named_zone
from metercast.datamodules.settings import SourceSettings

STATION_VALUE, DAY_ROW_VALUE = "weather", "value"


@dataclass(frozen=True)
class CovariateReader:
    panel: Panel
    meter_column: str | None
    settings: SourceSettings
    conventions: Conventions
    repairs: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    columns: list[tuple[str, str]] = field(default_factory=list)
    expected: tuple[str, ...] = ()
    """The covariates of a trained model."""

    def read(self, paths: Iterable[str]) -> list[Covariate]:
        """Read covariates onto the Panel's grid. Several may share a name, if a folder has it in parts."""
        tables = (read_tables(path, "--data.covariates", self.settings, self.conventions) for path in paths)
        return [*chain(*chain(*(read_each(found, self._read_table, self.repairs) for found in tables)))]

    def _read_table(self, table: Table) -> list[Covariate]:
        source, target = table.source, self.panel.grid
        if noaa.are_station_reports(table):
            table = noaa.routine_reports(table, [*self.settings.named_covariates, *self.expected])
        layout, issued = self._layout(without_units(table, table.cells))
        columns, stamps = [DAY_ROW_VALUE] if layout.day_columns else self._columns(layout), layout.stamps
        # Weather for one day has no step of its own, and a file's own header beats the load's flag.
        alone = DAY if stamps.moments[0] == stamps.moments[0].normalize() else target.resolution
        side, shown = stamps.side or self.conventions.stamps, {**self.conventions.shown, "step": {alone}}
        source.conventions = replace(source.conventions, stamps=side, shown=shown)
        parsed = layout.day_columns.names if layout.day_columns else columns
        readings = layout.readings(parse_numbers(layout.table, parsed))
        rows = np.arange(len(stamps.codes)).repeat(len(parsed) // len(columns))
        readings, screen = replace(readings, issued=issued and issued.take(rows)), self.settings.screen
        channels, measures = [channel for _, channel in readings.names], {}
        for (at, column), label in product(enumerate(columns), dict.fromkeys(channels)):
            readings, measures[column, label] = settle_covariate(readings, table, at, column, label, screen)
        placed = place(readings, irregular=True)
        if placed.grid.timezone and not target.timezone and target.resolution < DAY:
            source.note(
                f"{source.name} is in {placed.grid.timezone}, but the load names no zone, so they are joined "
                "by what their clocks show. Add --data.timezone."
            )
        labels = tuple("/".join(filter(None, pair)) for pair in readings.names)
        blocks: list[tuple[np.ndarray, IssuedValues | None]]
        if issued:
            blocks = [(issue.latest(len(labels)), issue) for issue in issued_values(placed, target)]
        else:
            gridded = hold_long_intervals(put_on_grid(placed), placed.grid)
            blocks = [(align(values, placed.grid, target), None) for values in gridded]
        self.sources.append(layout.describe() + "; each origin sees what was issued before it" * bool(issued))
        self.columns.extend(layout.roles({"covariate": parsed}))
        self.repairs.extend(source.notes)
        found = []
        for column, (values, issue) in zip(columns, blocks, strict=True):
            by_label = [measures[column, channel] for channel in channels]
            found += self._assign(layout, column, labels, values, issue, by_label)
        return found

    def _layout(self, table: Table) -> tuple[Layout, Stamps | None]:
        """Return the layout, and when each row was issued."""
        named = find_names(self.settings.named_covariates, table.cells)
        time_column = self.settings.time_column
        stamped, issued = read_times(table, time_column and table.find(time_column), named), None
        if stamped.issued:
            made = parse_stamps(table.source, stamped.table.cells[stamped.issued])
            issued = with_named_zone(table, made, [stamped.issued])
        key = self.meter_column and table.find(self.meter_column)
        return recognise_layout(stamped, key, named, issued), issued

    def _columns(self, layout: Layout) -> list[str]:
        """Choose the named columns, and the others with numbers. A repeated name holds codes."""
        table, source = layout.table, layout.table.source
        named, faults = find_names(self.settings.named_covariates, layout.other_columns), []

        def holds_numbers(name: str) -> bool:
            is_own = not name.startswith("unnamed ") and name not in table.namesakes
            if not (is_own and is_numeric(table, name) and table.sample(name)) or holds_codes(table, name):
                return False
            try:
                return parse_numbers(table, [name]).size > 0
            except Undecided:
                return True
            except InputError as fault:
                faults.append(fault)
                return False

        columns = [name for name in layout.other_columns if name in named or holds_numbers(name)]
        if not columns:
            problem = "has no column of numbers to use as a covariate. Check --data.covariates."
            raise faults[0] if faults else NotReadings(f"{source.path} {problem}")
        for fault in faults:
            source.warn(f"Left out a column that --data.future_covariates does not name. {fault.args[0]}")
        if unused := [name for name in layout.other_columns if name not in columns]:
            source.note(f"Left out columns of {source.name} that hold no covariate: {list_names(unused)}.")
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


def issued_values(placed: Placed, target: TimeGrid) -> list[IssuedValues]:
    """Put each column's forecasts on the load's steps: averaged where finer, and held where coarser."""
    readings, grid, conventions = placed.readings, placed.grid, placed.readings.source.conventions
    assert readings.issued is not None
    refuse_strays(replace(readings, stamps=readings.issued, layout=replace(readings.layout, times=[])))
    zone = written_zone(readings.issued, conventions, pd.Timedelta(0))
    zone = zone or written_zone(readings.stamps, conventions, pd.Timedelta(0))
    issue, issue_times = pd.factorize(_on_timeline(_aware(readings.issued, zone), target), sort=True)

    length = int(placed.steps.max()) + 1
    cells = (issue * len(readings.names) + readings.series) * length + placed.steps
    cells, values = merge_duplicates(placed, cells)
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
        readings.source.note(f"Values in {readings.source.name} issued too late to be used: {late:,}.")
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
