"""Covariates from further files, joined to the load by time, by meter or station, and by time of issue."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from metercast.datamodules.addresses import is_database
from metercast.datamodules.covariates.names import find_name, split_unit
from metercast.datamodules.covariates.values import settle_covariate, without_units
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.issued import IssuedValues
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of, take_rows, take_steps
from metercast.datamodules.panel.quantities import Measure
from metercast.datamodules.panel.timegrid import DAY, TimeGrid, describe_duration
from metercast.datamodules.readers.applying.apply import column_roles, describe
from metercast.datamodules.readers.applying.gridding import Placed, merge_duplicates, place, put_on_grid
from metercast.datamodules.readers.applying.local_time import localise_plainly, written_zone
from metercast.datamodules.readers.applying.resampling import align, hold_long_intervals
from metercast.datamodules.readers.applying.rows import Readings, matching_rows, read_rows
from metercast.datamodules.readers.applying.spacing import refuse_strays
from metercast.datamodules.readers.applying.times import read_issue_times, read_times
from metercast.datamodules.readers.formats import noaa
from metercast.datamodules.readers.formats.detection import read_tables
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.stamps import Stamps
from metercast.datamodules.readers.plan import ReadPlan, TablePlan
from metercast.datamodules.readers.questions import read_or_ask
from metercast.datamodules.readers.sniffing.covariates import sniff_covariates
from metercast.datamodules.readers.sniffing.known import KnownPlans
from metercast.datamodules.readers.source import conventions_of, read_each
from metercast.datamodules.readers.stores.scan import side_table
from metercast.datamodules.readers.table import Table
from metercast.datamodules.settings import Frame, SourceSettings

STATION_VALUE, DAY_ROW_VALUE = "weather", "value"


@dataclass(frozen=True)
class CovariateFile:
    covariates: list[Covariate]
    plan: TablePlan
    description: str
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class CovariateReader:
    """Reads covariate files onto a Panel's grid, and collects what there is to say about them."""

    panel: Panel
    settings: SourceSettings
    expected: tuple[str, ...] = ()
    """The covariates of a trained model."""
    notes: list[Note] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    columns: list[tuple[str, str]] = field(default_factory=list)
    labels: set[str] = field(default_factory=set)
    """The names of the files, their columns and their rows' labels: all that could name a meter."""
    _plans: list[TablePlan] = field(default_factory=list)

    @property
    def plan(self) -> Mapping[str, Any] | None:
        """The Panel's ReadPlan, with the plans of the files that were read so far."""
        plan = replace(ReadPlan.from_plain(self.panel.plan), covariates=tuple(self._plans))
        return plan.to_plain() if self._plans else self.panel.plan

    def read(self, paths: Iterable[str]) -> list[Covariate]:
        """Read covariates onto the Panel's grid. Several may share a name, if a folder has it in parts."""
        covariates: list[Covariate] = []
        for path in paths:
            source = self._fetch(path) if is_database(path) else path
            files, plans, skipped = read_or_ask(
                partial(self._read_path, source), self.settings, self._preview
            )
            self._plans.extend(plan for plan in plans if plan not in self._plans)
            self.notes.extend(chain(*(file.notes for file in files), skipped))
            self.sources.extend(file.description for file in files)
            self.columns.extend(chain(*(column_roles(file.plan) for file in files)))
            covariates += chain(*(file.covariates for file in files))
        return covariates

    @property
    def _load_plan(self) -> TablePlan:
        return next(iter(ReadPlan.from_plain(self.panel.plan).tables), TablePlan())

    def _fetch(self, address: str) -> Frame:
        """Fetch a forecast's covariates from the load's first year on, as a value may hold for a year."""
        since = date((self.panel.grid.start - 7 * DAY).year, 1, 1) if self.settings.history else None
        return side_table(address, since, ReadPlan.of(self.settings.plan).covariates)

    def _read_path(
        self, path: str, settings: SourceSettings
    ) -> tuple[list[CovariateFile], tuple[TablePlan, ...], list[Note]]:
        given, skipped, positions = (
            ReadPlan.of(settings.plan).covariates,
            list[Note](),
            dict[int, CovariateFile](),
        )
        # Which columns are covariates follows from the settings, so an earlier plan only answers questions.
        known = KnownPlans(given, (), must_fit=False)
        earlier = {
            frozenset(plan.columns): plan for plan in ReadPlan.from_plain(settings.earlier_plan).covariates
        }

        def read(table: Table) -> tuple[int, CovariateFile]:
            if noaa.are_station_reports(table):
                table = noaa.routine_reports(table, [*settings.named_covariates, *self.expected])
            start = known.start(bare := without_units(table, table.cells))
            start = replace(start, earlier=earlier.get(frozenset(table.cells), start.earlier))
            known.record(bare, plan := sniff_covariates(bare, start, settings, self._load_plan))
            return table.source.position, self._apply(bare, table, plan)

        positions.update(
            read_each(read_tables(path, "data.covariates", settings, conventions_of(settings)), read, skipped)
        )
        return [positions[position] for position in sorted(positions)], known.plans, skipped

    def _preview(self, result: tuple[list[CovariateFile], tuple[TablePlan, ...], list[Note]]) -> Panel:
        """Show the first covariate of each file as if it were load."""
        first = [file.covariates[0] for file in result[0]]
        values = np.vstack(
            [
                take_steps(covariate.values[:1], 0, max(own.values.shape[1] for own in first))
                for covariate in first
            ]
        )
        plan = replace(ReadPlan.from_plain(self.panel.plan), covariates=(*self._plans, *result[1])).to_plain()
        return Panel(values, tuple(covariate.name for covariate in first), self.panel.grid, plan=plan)

    def _apply(self, table: Table, written: Table, plan: TablePlan) -> CovariateFile:
        """Read a table by its plan. `written` still has the units in its cells."""
        source, target = table.source, self.panel.grid
        table, stamps = read_times(matching_rows(table, plan.where), plan)
        # Weather for one moment has no step of its own.
        readings = read_rows(
            table,
            stamps,
            replace(
                plan, step=plan.step or describe_duration(DAY if stamps.are_dates else target.resolution)
            ),
        )
        if issued := read_issue_times(table, plan):
            readings = replace(
                readings,
                issued=issued.take(
                    np.arange(len(stamps.codes)).repeat(len(readings.values) // len(stamps.codes))
                ),
            )
        channels, measures = [channel for _, channel in readings.names], {}
        for (at, column), label in product(enumerate(readings.columns), dict.fromkeys(channels)):
            readings, measures[column, label] = settle_covariate(
                readings, written, at, label, self.settings.screen
            )
        placed = place(readings, irregular=True)
        if placed.grid.timezone and not target.timezone and target.resolution < DAY:
            problem = (
                f"{source.name} is in {placed.grid.timezone}, but the load names no zone, so they are "
                "joined by what their clocks show. "
            )
            source.note("covariate_zone", problem + Message("Add {data.timezone}."))
        blocks: list[tuple[np.ndarray, IssuedValues | None]]
        lead = 0 if issued else max(0, -(-(target.start - placed.grid.start) // target.resolution))
        # The steps before the load's first are kept, as a forecast of months learns the climate from them.
        longer = replace(target, start=target.start - lead * target.resolution)
        if issued:
            blocks = [(issue.latest(len(readings.names)), issue) for issue in issued_values(placed, target)]
        else:
            blocks = [
                (align(values, placed.grid, longer), None)
                for values in hold_long_intervals(put_on_grid(placed), placed.grid)
            ]
        found = []
        for column, (values, issue) in zip(readings.columns, blocks, strict=True):
            found += self._assign(
                readings, column, values, issue, [measures[column, channel] for channel in channels]
            )
        if lead:
            found = [replace(own, values=own.values[:, lead:], earlier=own.values[:, :lead]) for own in found]
        return CovariateFile(
            found,
            plan,
            describe(source, plan) + "; each origin sees what was issued before it" * bool(issued),
            source.notes,
        )

    def _assign(
        self,
        readings: Readings,
        column: str,
        values: np.ndarray,
        issue: IssuedValues | None,
        measures: list[Measure],
    ) -> list[Covariate]:
        """Assign the rows of `values` to the series. Each row has a label: a meter, a station, or none."""
        series, plan, table = self.panel.series, readings.plan, readings.table
        labels = tuple("/".join(filter(None, pair)) for pair in readings.names)
        is_by_day, meter_column = bool(plan.column("day_column")), self._load_plan.column("meter")
        column = DAY_ROW_VALUE if is_by_day else column
        stem = table.source.label.rpartition("/")[2]
        self.labels.update(labels, (column, stem))
        stations = tuple(self.panel.stations.get(name, "\0") for name in series)

        def covariate(name: str, rows: np.ndarray, per_series: bool, by_station: bool = False) -> Covariate:
            issues = (replace(issue, rows=rows),) if issue else ()
            taken, measure = take_rows(values, rows), measures[max(rows.max(), 0)]
            return Covariate(name, taken, True, per_series, issues, True, by_station, measure)

        if labels == ("",):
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
        key = plan.having("meter", "channel")[0]
        same_column = meter_column is not None and key == table.find(meter_column)
        is_station = headers.mentions(key, vocabulary.STATION)
        # Numbers may be anything's, so they need a column that is named for meters.
        are_numbers = "".join(labels).isdigit()
        could_be_meters = headers.mentions(key, vocabulary.METER) or not (is_station or are_numbers)
        nested = set(series) <= set(labels) or set(labels) <= set(series)
        are_meters = same_column or set(labels) == set(series) or (could_be_meters and nested)
        if self.panel.stations and (is_station or not are_meters) and plan.column("meter"):
            if set(labels).isdisjoint(stations):
                raise InputError(
                    f"{table.source.path} has the stations {list_names(labels, 5)}, but "
                    + Message("{data.meters}")
                    + f" names {list_names(sorted(set(self.panel.stations.values())), 5)}. Spell them alike."
                )
            return [covariate(column, rows_of(stations, labels), True, by_station=True)]
        if are_meters:
            return [covariate(column, rows_of(series, labels), True)]
        prefix = key if is_by_day else column
        if (
            len(labels) == 1
            and plan.column("meter")
            and not is_by_day
            and not self._is_wanted(f"{column}_{labels[0]}")
        ):
            return [
                covariate(column, np.zeros(1, np.int64), False)
            ]  # One station's name tells nothing apart.
        return [covariate(f"{prefix}_{label}", np.array([row]), False) for row, label in enumerate(labels)]

    def _is_wanted(self, name: str) -> bool:
        return name.lower() in map(str.lower, (*self.expected, *self.settings.named_covariates))


def _station_in(column: str, stations: set[str]) -> tuple[str, str] | None:
    """Return the station that a column such as "temp_north" is for, and the rest of its name."""
    for station in sorted(stations, key=len, reverse=True):
        name = re.escape(station)
        if match := re.fullmatch(rf"{name}(?:[ _.-]+(.+))?|(.+?)[ _.-]+{name}", column, re.IGNORECASE):
            return station, match[1] or match[2] or STATION_VALUE
    return None


def issued_values(placed: Placed, target: TimeGrid) -> list[IssuedValues]:
    """Put each column's forecasts on the load's steps: averaged where finer, and held where coarser."""
    readings, grid = placed.readings, placed.grid
    assert readings.issued is not None
    refuse_strays(replace(readings, stamps=readings.issued, plan=TablePlan()))
    zone = (
        readings.issued.zone.region if readings.issued.zone else written_zone(readings.stamps, readings.plan)
    )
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
        readings.source.note(
            "covariate_issued_late", f"Values in {readings.source.name} issued too late to be used: {late:,}."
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
