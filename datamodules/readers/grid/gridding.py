"""Put readings on a regular grid, merging duplicates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names
from datamodules.messages import count
from datamodules.panel.timegrid import DAY, TimeGrid, describe_duration
from datamodules.readers.columns.layouts import Readings
from datamodules.readers.conventions import Conventions
from datamodules.readers.grid.local_time import interval_starts
from datamodules.readers.grid.spacing import find_step, refuse_strays, snap_to_steps
from datamodules.readers.table import NotReadings

MOST_GRID_CELLS = 2_000_000_000
ALWAYS_ALLOWED_CELLS = 50_000_000
MOST_CELLS_PER_READING = 1000
MOST_CONFLICTS = 0.05
PLACEHOLDERS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999)


@dataclass(frozen=True)
class Placed:
    """The rows that have a value, each at its step of a grid."""

    readings: Readings
    steps: np.ndarray
    grid: TimeGrid
    moved: bool
    """Whether irregular stamps were moved, so that several readings in a step are to be expected."""


def place(
    readings: Readings, conventions: Conventions, repairs: list[str], irregular: bool = False
) -> Placed:
    """Place each reading at a step. Weather may be `irregular`: at any time, or weekly or monthly."""
    name = readings.source.name
    readings = replace(readings, values=_without_placeholders(readings.values, name, repairs))
    has_value = ~np.isnan(readings.values[:, 0])
    has_value[~has_value] = ~np.isnan(readings.values[~has_value]).all(axis=1)
    if not has_value.any():
        raise NotReadings(f"{readings.source.path} holds no readings: every value is empty. Export it again.")
    refuse_strays(readings, np.flatnonzero(has_value))
    if not has_value.all():
        # Empty rows among the others stay for now: their order tells the two halves of a doubled hour apart.
        times = readings.stamps.times
        near = (times > times[has_value].min() - DAY) & (times < times[has_value].max() + DAY)
        readings, has_value = readings.take(np.flatnonzero(near)), has_value[near]
    rows = np.flatnonzero(has_value)
    step = find_step(readings, rows, conventions)
    if irregular and DAY % step:
        step = min(DAY, DAY / (DAY // step + 1))
    snapped = snap_to_steps(readings, rows, step, repairs, irregular)
    times, timezone = interval_starts(snapped, step, conventions, repairs)

    if skipped := int((times.isna() & has_value).sum()):
        example = readings.stamps.times[np.argmax(times.isna() & has_value)]
        repairs.append(
            f"Dropped {skipped:,} rows of {name} at times that a clock change skips, such as {example}."
        )
    kept = np.flatnonzero(times.notna() & has_value)
    if not len(kept):
        raise readings.refusal(int(rows[0]), "is a time that the clock skips. Check --data.timezone.")
    moved = irregular and snapped is not readings
    if len(kept) < len(times):
        readings, times = readings.take(kept), times[kept]
    steps, remainder = np.divmod((times - times.min()).to_numpy(), step.to_timedelta64())
    if remainder.any() and not irregular:
        raise readings.refusal(
            int(np.argmax(remainder != pd.Series(remainder).mode().iloc[0])),
            f"is off the file's grid of {describe_duration(step)} steps in UTC. If clock changes shift it, "
            "leave out --data.timezone; else correct or delete that row.",
        )
    return Placed(readings, steps, TimeGrid(times.min(), step, timezone), moved)


def put_on_grid(placed: Placed, repairs: list[str]) -> np.ndarray:
    """Return the readings as float32 [columns, series, steps]."""
    readings, length = placed.readings, int(placed.steps.max()) + 1
    columns, series = readings.values.shape[1], len(readings.names)
    check_grid_size(readings.source.path, columns * series, placed.grid, length, readings.values.size)
    cells, values = merge_duplicates(placed, readings.series * length + placed.steps, repairs)
    if len(cells) == series * length and (np.diff(cells) == 1).all():
        gridded = np.ascontiguousarray(values.T)
    else:
        gridded = np.full((columns, series * length), np.nan, dtype=np.float32)
        for row, column in zip(gridded, values.T, strict=True):
            row[cells] = column
    if placed.grid.timezone is None:
        repairs += _skipped_hours(readings.source.name, placed.grid, placed.steps)
    return gridded.reshape(columns, series, length)


def check_grid_size(
    path: str, series: int, grid: TimeGrid, steps: int, readings: int, on_disk: bool = False
) -> None:
    limit = max(ALWAYS_ALLOWED_CELLS, MOST_CELLS_PER_READING * readings)
    limit = limit if on_disk else min(MOST_GRID_CELLS, limit)
    if series * steps > limit:
        raise InputError(
            f"{path} would fill a grid of {series:,} series by {steps:,} steps of "
            f"{describe_duration(grid.resolution)} from {grid.label(0)}, above the limit of {limit:,} "
            f"cells for {readings:,} readings. Check its timestamps and --data.series_column, or export less."
        )


def merge_duplicates(placed: Placed, cells: np.ndarray, repairs: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct cells of the grid and their values, averaging duplicates."""
    readings, values = placed.readings, placed.readings.values
    if (np.diff(cells) > 0).all() or not (repeated := pd.Index(cells).duplicated(keep=False)).any():
        return cells, values
    by_cell = pd.DataFrame(values[repeated]).groupby(cells[repeated])
    merged = by_cell.mean()
    conflicts = merged.index[(by_cell.max() > by_cell.min()).any(axis=1)]
    name = readings.source.name
    if len(conflicts):
        rows = np.flatnonzero(cells == conflicts[0])
        if len(conflicts) > MOST_CONFLICTS * (len(merged) + (~repeated).sum()) and not placed.moved:
            raise readings.refusal(
                int(rows[0]),
                "has several different readings, as do many other times. Name the column that tells them "
                "apart with --data.series_column, or give each reading its full time.",
            )
        repairs.append(
            f"Averaged different readings at {len(conflicts):,} doubled timestamps of {name}, such as "
            f"{readings.stamps.times[rows[0]]} (lines {list_names(dict.fromkeys(readings.lines[rows]), 3)})."
            + ("" if placed.grid.timezone else " If clock changes doubled them, add --data.timezone.")
        )
    if equal := len(merged) - len(conflicts):
        repairs.append(f"Merged equal readings at {equal:,} doubled timestamps of {name}.")
    return np.append(cells[~repeated], merged.index), np.concatenate([values[~repeated], merged.to_numpy()])


def _without_placeholders(values: np.ndarray, name: str, repairs: list[str]) -> np.ndarray:
    """Turn infinity into NaN, and -999 or the like too where no true reading comes near it."""
    if np.fmin.reduce(values, axis=None) > max(PLACEHOLDERS) and np.fmax.reduce(values, axis=None) < np.inf:
        return values
    void = np.isinf(values)
    if (low := values < max(PLACEHOLDERS) / 2).any():
        placeholder = np.isin(values, np.array(PLACEHOLDERS, dtype=np.float32))
        void |= placeholder & ~(low & ~placeholder & ~void).any(axis=0)
    if not void.any():
        return values
    repairs.append(
        f"Took {count(int(void.sum()), 'value')} such as {values[void][0]:g} in {name} as missing."
    )
    return np.where(void, np.nan, values)


def _skipped_hours(name: str, grid: TimeGrid, steps: np.ndarray) -> list[str]:
    """Report single night hours without a reading, as a clock change leaves in a file without a zone."""
    present = np.flatnonzero(np.bincount(steps))
    hour_gap = (np.diff(present) - 1) * grid.resolution.to_timedelta64() == np.timedelta64(1, "h")
    if not hour_gap.any():
        return []
    starts = grid.clock(present[:-1][hour_gap] + 1)
    starts = starts[(starts.hour < 4) & (starts.minute == 0)]
    if starts.empty:
        return []
    return [
        f"{name} skips the hour at {list_names(starts, 3)}, which stays a gap. "
        "If clock changes skipped it, add --data.timezone."
    ]
