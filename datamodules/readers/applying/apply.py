"""One table and its plan to a Panel, with the covariates that the table holds itself."""

from dataclasses import dataclass, replace

import numpy as np

from metercast.datamodules.covariates.values import settle_covariate, without_units
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import NOT_USED, Covariate, Panel
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.datamodules.panel.units import is_energy
from metercast.datamodules.readers.applying.parts import as_meters, grid_parts, running_totals
from metercast.datamodules.readers.applying.rows import Readings, matching_rows, read_rows
from metercast.datamodules.readers.applying.spacing import LongIntervals, spread_long_intervals
from metercast.datamodules.readers.applying.strays import Extent, find_extent
from metercast.datamodules.readers.applying.times import read_times
from metercast.datamodules.readers.applying.totals import settle_daily_totals, take_differences
from metercast.datamodules.readers.formulas import unescape_formulas
from metercast.datamodules.readers.plan import TIME_ROLES, TablePlan
from metercast.datamodules.readers.table import NotReadings, Source, Table
from metercast.datamodules.settings import SourceSettings

METER_FORMATS = ("NEM12", "Green Button XML")
ROLE_NAMES = dict.fromkeys(TIME_ROLES, "time") | {"unused": NOT_USED, "empty": NOT_USED, "day_column": "load"}
ROLE_NAMES |= dict.fromkeys(("end", "length", "issued", "other_time", "summer_flag"), "further time")


@dataclass(frozen=True)
class LoadFile:
    source: Source
    plan: TablePlan
    panel: Panel
    long_intervals: LongIntervals | None
    extent: Extent | None
    channels: dict[str, frozenset[str]]
    """The channels that each meter's sum has, where a channel column gives several."""


def apply_plan(table: Table, plan: TablePlan, settings: SourceSettings) -> LoadFile:
    """Read a table's load. Of the settings, only those for screening and for reading by day count."""
    source, covariates = table.source, plan.having("covariate")
    written, stamps = read_times(matching_rows(table, plan.where), plan)
    readings = read_rows(without_units(written, covariates), stamps, plan)
    embedded = [(name, readings.columns.index(name), "") for name in covariates]
    embedded += [(label, 0, label) for label in plan.covariate_channels or ()]
    measures = {}
    for name, column, label in embedded:
        readings, measures[name] = settle_covariate(readings, written, column, label, settings.screen)

    parts, unit = grid_parts(readings, DAY if settings.is_by_day else HOUR), plan.unit or plan.file_unit
    take_differences(parts, running_totals(plan, parts.names), readings)
    sums_up = is_energy(unit) if unit else plan.measure == "energy"
    settle_daily_totals(parts, source, sums_up, settings.is_by_day)
    long_intervals = spread_long_intervals(parts.load, parts.grid, sums_up)
    series, load = as_meters(parts, plan, source)
    if np.isnan(load[0]).all() and np.isnan(load).all():
        raise NotReadings(
            Message(
                "{path} holds no load: every value is empty. Check {data.load_columns}.", path=source.path
            )
        )

    per_series = bool(plan.column("meter")) and (bool(plan.channels) or len(plan.having("load")) < 2)
    own = []
    for name, column, label in embedded:
        found = _covariate_rows(readings, parts.gridded[column], label, series if per_series else [""])
        own.append(Covariate(name, found, True, per_series, measure=measures[name]))
    channels: dict[str, frozenset[str]] = {}
    for meter, label in parts.names if plan.column("channel") else ():
        if label not in (plan.alternating or ()):
            channels[meter or series[0]] = channels.get(meter or series[0], frozenset()) | {label}
    series = unescape_formulas(series) if table.separator else series
    panel = Panel(
        load.astype(np.float32, copy=False), tuple(series), parts.grid, unit, tuple(own), notes=source.notes
    )
    panel = replace(
        panel, sources=(describe(source, plan),), stated_unit=plan.file_unit, columns=column_roles(plan)
    )
    extent = (
        find_extent(parts.placed, len(readings.columns) - len(covariates))
        if settings.screen and parts.placed
        else None
    )
    return LoadFile(source, plan, panel.trimmed(), long_intervals, extent, channels)


def describe(source: Source, plan: TablePlan) -> str:
    """Say in one line how a file was understood."""
    days = len(plan.having("day_column"))
    layout = (
        f"a row per day of {days} intervals"
        if days
        else "long"
        if plan.having("meter", "channel")
        else "wide"
    )
    form = [] if source.kind in METER_FORMATS else [layout, plan.portal]
    facts = [source.kind, *form, source.encoding and f"encoded in {source.encoding}"]
    side = f"; a stamp marks the {plan.stamps} of its interval" * (not days and not plan.states)
    return f"{source.name}: {', '.join(filter(None, facts))}{side}"


def column_roles(plan: TablePlan) -> tuple[tuple[str, str], ...]:
    """Return what each column was taken for, in the words that `inspect` uses."""
    names = ROLE_NAMES | ({"load": "running total of load"} if plan.cumulative else {})
    return tuple((name, names.get(role, role)) for name, role in plan.columns.items())


def _covariate_rows(readings: Readings, values: np.ndarray, channel: str, series: list[str]) -> np.ndarray:
    """Return a covariate's row for each of the series: its own `channel`, or else any that is load."""
    found: dict[str, list[int]] = {}
    for row, (meter, label) in enumerate(readings.names):
        if label == channel or not (channel or label in (readings.plan.covariate_channels or ())):
            found.setdefault(meter if len(series) > 1 else series[0], []).append(row)
    own = (found.get(name) or found.get(name.rpartition("/")[0], []) for name in series)
    return np.array([np.fmax.reduce(values[rows], initial=np.nan) for rows in own], np.float32)
