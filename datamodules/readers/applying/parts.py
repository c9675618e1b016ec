"""The parts of a table's load on a grid, and their sum for each meter."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import DAY, HOUR, TimeGrid
from metercast.datamodules.readers.applying.gridding import Placed, place, put_on_grid
from metercast.datamodules.readers.applying.rows import Readings, without_totals
from metercast.datamodules.readers.applying.states import states_on_grid
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.table import Source

SUM_NAME = "load"
"""The name of a meter that is a sum of columns, where the table names no meter."""
LONGEST_DELAY = 45 * DAY
"""A part that is silent for longer at either end of its meter's data did not exist then."""


@dataclass(frozen=True)
class Parts:
    """Each meter's columns or channels, before they are differenced and added up."""

    names: list[tuple[str, str]]
    """The meter, which is empty where the table names none, and the column or channel."""
    load: np.ndarray
    """[names, steps]"""
    grid: TimeGrid
    gridded: np.ndarray
    """[columns, series, steps]: all that was read, with the covariates."""
    placed: Placed | None


def grid_parts(readings: Readings, longest: pd.Timedelta = HOUR) -> Parts:
    """Put the readings on a grid, with room at both ends for the `longest` interval that one may cover."""
    plan, placed = readings.plan, None
    if plan.states:
        names = [[(meter, label or column) for meter, label in readings.names] for column in readings.columns]
        gridded, grid = states_on_grid(readings, np.array([running_totals(plan, own) for own in names]))
    else:
        placed = place(without_totals(readings))
        gridded, grid = put_on_grid(placed), placed.grid
    loads = [column for column in readings.columns if plan.columns.get(column) != "covariate"]
    if (margin := longest // grid.resolution) > 1 and np.isnan(gridded[: len(loads)]).any():
        gridded = np.pad(gridded, ((0, 0), (0, 0), (margin, margin)), constant_values=np.nan)
        grid = replace(grid, start=grid.start - margin * grid.resolution)
    is_load = [label not in (plan.covariate_channels or ()) for _, label in readings.names]
    keys = [key for key, wanted in zip(readings.names, is_load, strict=True) if wanted]
    load = gridded[: len(loads)] if all(is_load) else gridded[: len(loads), is_load]
    parts = [
        (meter, label if plan.column("channel") else column) for column in loads for meter, label in keys
    ]
    return Parts(parts, load.reshape(len(parts), -1), grid, gridded, placed)


def running_totals(plan: TablePlan, names: list[tuple[str, str]]) -> np.ndarray:
    """Flag the parts that the plan takes for running totals, by their own name or their meter's."""
    listed = set(plan.cumulative) if isinstance(plan.cumulative, list) else set()
    return np.array([plan.cumulative is True or not listed.isdisjoint(name) for name in names])


def as_meters(parts: Parts, plan: TablePlan, source: Source) -> tuple[list[str], np.ndarray]:
    """Return the meters and their load: the sum of the plan's channels, or else a meter for each part."""
    loads = plan.having("load")
    if not plan.channels:
        return [part if len(loads) > 1 or not meter else meter for meter, part in parts.names], parts.load
    signs = {name.casefold(): sign for name, sign in plan.signs.items()}
    if len(signs) > 1:
        terms = " ".join(f"{'+-'[sign < 0]} {part}" for part, sign in plan.signs.items()).removeprefix("+ ")
        source.note("channels_added", f"Added up each meter's channels: {terms}.")
    unnamed = loads[0] if loads and plan.column("channel") else SUM_NAME
    by_meter = (
        pd.Series(range(len(parts.names)))
        .groupby([meter or unnamed for meter, _ in parts.names], sort=False)
        .agg(list)
    )
    sums, late = [], []
    for meter, rows in by_meter.items():
        names, load = [parts.names[row][1] for row in rows], parts.load[rows]
        own_signs = np.array([signs[name.casefold()] for name in names])
        is_whole = _is_whole(
            ~np.isnan(load), np.isin(names, plan.alternating or []), LONGEST_DELAY // parts.grid.resolution
        )
        has_load = (~np.isnan(load[own_signs == own_signs.max()])).any(axis=0)
        sums.append(np.where(has_load & is_whole, own_signs @ np.nan_to_num(load), np.nan))
        late += [meter] * bool((has_load & ~is_whole).any())
    if late:
        text = (
            "Where one of the channels of {meters} has no reading, their sum is a gap. "
            "{data.channels} picks the channels."
        )
        source.note("channel_missing", Message(text, meters=list_names(late, 5)))
    return list(by_meter.index), np.stack(sums)


def _is_whole(observed: np.ndarray, alternates: np.ndarray, longest_delay: int) -> np.ndarray:
    """Flag the steps at which every part in [parts, steps] that is due has a reading."""
    steps, any_part = np.arange(observed.shape[1]), np.flatnonzero(observed.any(axis=0))
    is_whole = observed[alternates].any(axis=0) if alternates.any() else np.ones(len(steps), bool)
    for part in observed[~alternates] if len(any_part) else ():
        first, last = np.flatnonzero(part)[[0, -1]] if part.any() else (any_part[0], any_part[0] - 1)
        is_absent = (steps < first) & (first - any_part[0] > longest_delay)
        is_absent |= (steps > last) & (any_part[-1] - last > longest_delay)
        is_whole &= part | is_absent
    return np.asarray(is_whole)
