"""Put readings on a regular grid, merging duplicates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import count, flag
from metercast.datamodules.panel.timegrid import DAY, HOUR, TimeGrid, describe_duration
from metercast.datamodules.readers.columns.layouts import Readings
from metercast.datamodules.readers.columns.numbers import is_numeric
from metercast.datamodules.readers.columns.rows import MOST_STATUSES
from metercast.datamodules.readers.grid.local_time import interval_starts
from metercast.datamodules.readers.grid.spacing import find_step, refuse_strays, snap_to_steps
from metercast.datamodules.readers.table import NotReadings, Source

MOST_GRID_CELLS = 2_000_000_000
ALWAYS_ALLOWED_CELLS = 50_000_000
MOST_CELLS_PER_READING = 1000
MOST_CONFLICTS = 0.05
LARGEST = np.finfo(np.float32).max
TOTAL_RATIO = 10
"""Of two readings at one time, one that is so many times the other and the usual one is a total."""
PLACEHOLDERS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999)


@dataclass(frozen=True)
class Placed:
    """The rows that have a value, each at its step of a grid."""

    readings: Readings
    steps: np.ndarray
    present: np.ndarray
    """The distinct steps, in order."""
    grid: TimeGrid
    moved: bool
    """Whether irregular stamps were moved, so that several readings in a step are to be expected."""


def place(readings: Readings, irregular: bool = False) -> Placed:
    """Place each reading at a step. Weather may be `irregular`: at any time, or weekly or monthly."""
    source = readings.source
    readings = replace(readings, values=_without_placeholders(readings.values, source))
    if not (has_value := has_values(readings.values)).any():
        raise NotReadings(f"{source.path} holds no readings: every value is empty. Export it again.")
    refuse_strays(filled := readings.only(has_value))
    if filled is not readings:
        # Empty rows among the others stay for now: their order tells the two halves of a doubled hour apart.
        times, span = readings.stamps.moments, filled.stamps.moments
        near = ((times > span.min() - DAY) & (times < span.max() + DAY))[readings.stamps.codes]
        readings, has_value = readings.only(near), has_value[near]
    step = find_step(filled)
    if irregular and DAY % step:
        step = min(DAY, DAY / (DAY // step + 1))
    snapped = snap_to_steps(readings, filled, step, irregular)
    starts, timezone = interval_starts(snapped, step)
    if starts.moments.hasnans and (skipped := has_value & starts.times.isna()).any():
        if not (has_value := has_value & ~skipped).any():
            raise filled.refusal(0, "is a time that the clock skips. Check --data.timezone.")
        dropped = f"Dropped {skipped.sum():,} rows of {source.name} at times that a clock change skips"
        source.note(f"{dropped}, such as {readings.stamps.times[skipped][0]}.")
        filled = readings.only(has_value)
    starts = starts if has_value.all() else starts.take(np.flatnonzero(has_value))
    steps, remainder = np.divmod((starts.moments - starts.moments.min()).to_numpy(), step.to_timedelta64())
    if remainder.any() and not irregular:
        raise filled.refusal(
            int(np.argmax((remainder != pd.Series(remainder).mode().iloc[0])[starts.codes])),
            f"is off the file's grid of {describe_duration(step)} steps in UTC. If clock changes shift it, "
            "leave out --data.timezone; else correct or delete that row.",
        )
    grid = TimeGrid(starts.moments.min(), step, timezone)
    return Placed(filled, steps[starts.codes], np.unique(steps), grid, irregular and snapped is not readings)


def has_values(values: np.ndarray) -> np.ndarray:
    """Flag the rows with any value. Most have one in their first column, which spares the others."""
    found = ~np.isnan(values[:, 0])
    if not found.all():
        found[~found] = ~np.isnan(values[~found]).all(axis=1)
    return found


def put_on_grid(placed: Placed) -> np.ndarray:
    """Return the readings as [columns, series, steps]."""
    readings, length = placed.readings, int(placed.present[-1]) + 1
    values, series = readings.values, len(readings.names)
    check_grid_size(readings.source.path, values.shape[1] * series, placed.grid, length, values.size)
    cells = np.multiply(readings.series, length, dtype=np.int64)
    cells += placed.steps
    if placed.grid.timezone is None:
        _note_skipped_hours(placed)
    if len(cells) == series * length and (cells[1:] > cells[:-1]).all():
        return np.array(values.T, order="C").reshape(-1, series, length)
    is_taken = np.zeros(series * length, bool)
    is_taken[cells] = True
    if np.count_nonzero(is_taken) < len(cells):
        cells, values = merge_duplicates(placed, cells)
    gridded = np.full((values.shape[1], series * length), np.nan, values.dtype)
    for row, column in zip(gridded, values.T, strict=True):
        row[cells] = column
    return gridded.reshape(-1, series, length)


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


def merge_duplicates(placed: Placed, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct cells of the grid and their values, averaging duplicates."""
    readings, values, source = placed.readings, placed.readings.values, placed.readings.source
    repeated = pd.Index(cells).duplicated(keep=False)
    by_cell = pd.DataFrame(values[repeated]).groupby(cells[repeated])
    merged, lowest, highest = by_cell.mean(), by_cell.min(), by_cell.max()
    if len(conflicts := merged.index[(highest > lowest).any(axis=1)]):
        rows = np.flatnonzero(cells == conflicts[0])
        remedy = "" if placed.moved else _telling_flag(readings, rows)
        if len(conflicts) > MOST_CONFLICTS * (len(merged) + (~repeated).sum()) and not placed.moved:
            remedy = remedy or "Name the column that tells them apart with --data.series_column."
            raise readings.refusal(rows[0], f"has several different readings, as many times do. {remedy}")
        is_total = highest > TOTAL_RATIO * np.maximum(lowest, np.nanmedian(np.abs(values)) or np.inf)
        merged = merged.mask(is_total, lowest)
        totals = ", less those as large as a total" if is_total.any(axis=None) else ""
        hint = "" if placed.grid.timezone else " If clock changes doubled them, add --data.timezone."
        (source.warn if remedy else source.note)(
            f"Averaged different readings at {len(conflicts):,} doubled timestamps of {source.name}, such as "
            f"{readings.stamps.times[rows[0]]} (lines {list_names(readings.lines[rows].unique(), 3)})"
            f"{totals}.{f' {remedy}' if remedy else hint}"
        )
    if equal := len(merged) - len(conflicts):
        source.note(f"Merged equal readings at {equal:,} doubled timestamps of {source.name}.")
    return np.append(cells[~repeated], merged.index), np.concatenate([values[~repeated], merged.to_numpy()])


def _telling_flag(readings: Readings, rows: np.ndarray) -> str:
    """Return a sentence with the --data.where that tells apart the `rows` of a time, if any does."""
    table = readings.layout.table
    for name in (name for name in readings.layout.other_columns if not is_numeric(table, name)):
        labels = pd.Series(table.labels(name), table.cells.index)
        own, counts = labels.loc[readings.lines[rows].unique()], labels.value_counts()
        if len(counts) <= MOST_STATUSES and own.nunique() > 1:
            rarest = counts[counts.index.isin(own)].idxmin()
            return f"They differ in '{name}': {flag('where', [f'{name}!={rarest}'])} leaves out one kind."
    return ""


def _without_placeholders(values: np.ndarray, source: Source) -> np.ndarray:
    """Turn infinity into NaN, and -999 or the like too where no true reading comes near it."""
    if np.fmin.reduce(values, axis=None) > max(PLACEHOLDERS) and np.fmax.reduce(values, axis=None) < LARGEST:
        return values
    void = np.abs(values) > LARGEST
    if (low := values < max(PLACEHOLDERS) / 2).any():
        placeholder = np.isin(values, np.array(PLACEHOLDERS, values.dtype))
        void |= placeholder & ~(low & ~placeholder & ~void).any(axis=0)
    if void.any():
        examples = f"{count(void.sum(), 'value')} such as {values[void][0]:g}"
        source.note(f"Took {examples} in {source.name} as missing.")
    return np.where(void, np.nan, values)


def _note_skipped_hours(placed: Placed) -> None:
    """Report single night hours without a reading, as a clock change leaves in a file without a zone."""
    present, grid, source = placed.present, placed.grid, placed.readings.source
    starts = grid.clock(present[:-1][np.diff(present) - 1 == HOUR / grid.resolution] + 1)
    if len(starts := starts[(starts.hour < 4) & (starts.minute == 0)]):
        skips = f"{source.name} skips the hour at {list_names(starts, 3)}, which stays a gap."
        source.note(f"{skips} If clock changes skipped it, add --data.timezone.")
