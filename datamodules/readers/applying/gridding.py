"""Put readings on a regular grid, merging duplicates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.panel.timegrid import DAY, HOUR, TimeGrid, describe_duration
from metercast.datamodules.readers.applying.local_time import interval_starts
from metercast.datamodules.readers.applying.rows import Readings
from metercast.datamodules.readers.applying.spacing import find_step, refuse_strays, snap_to_steps
from metercast.datamodules.readers.parsing.numbers import is_numeric
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.table import NotReadings, Source

MOST_GRID_CELLS = 2_000_000_000
ALWAYS_ALLOWED_CELLS = 50_000_000
MOST_CELLS_PER_READING = 1000
MOST_KINDS_OF_ROWS = 4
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
    readings = replace(readings, values=without_placeholders(readings.values, source))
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
            raise filled.refusal(0, Message("is a time that the clock skips. Check {data.timezone}."))
        dropped = f"Dropped {skipped.sum():,} rows of {source.name} at times that a clock change skips"
        source.note("skipped_hour", f"{dropped}, such as {readings.stamps.times[skipped][0]}.")
        filled = readings.only(has_value)
    starts = starts if has_value.all() else starts.take(np.flatnonzero(has_value))
    steps, remainder = np.divmod((starts.moments - starts.moments.min()).to_numpy(), step.to_timedelta64())
    if remainder.any() and not irregular:
        raise filled.refusal(
            int(np.argmax((remainder != pd.Series(remainder).mode().iloc[0])[starts.codes])),
            f"is off the file's grid of {describe_duration(step)} steps in UTC. "
            + Message(
                "If clock changes shift it, leave out {data.timezone}; else correct or delete that row."
            ),
        )
    grid = TimeGrid(starts.moments.min(), step, timezone)
    return Placed(
        filled,
        steps.astype(np.int32 if steps.max() < 2**31 else np.int64)[starts.codes],
        np.unique(steps),
        grid,
        irregular and snapped is not readings,
    )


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
    if placed.grid.timezone is None:
        _note_skipped_hours(placed)
    cells = np.multiply(readings.series, length, dtype=np.int32)  # The limit on the grid keeps it in range.
    cells += placed.steps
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
            f"cells for {readings:,} readings. "
            + Message("Check its timestamps and {data.series_column}, or export less.")
        )


def merge_duplicates(placed: Placed, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct cells of the grid and their values, averaging duplicates."""
    readings, values, source = placed.readings, placed.readings.values, placed.readings.source
    repeated = pd.Index(cells).duplicated(keep=False)
    by_cell = pd.DataFrame(values[repeated]).groupby(cells[repeated])
    merged, lowest, highest = by_cell.mean(), by_cell.min(), by_cell.max()
    if len(conflicts := merged.index[(highest > lowest).any(axis=1)]):
        rows = np.flatnonzero(cells == conflicts[0])
        if not placed.moved:
            _ask_which_kind(readings, rows)
        if len(conflicts) > MOST_CONFLICTS * (len(merged) + (~repeated).sum()) and not placed.moved:
            remedy = "Name the column that tells them apart with {data.series_column}."
            raise readings.refusal(
                rows[0], "has several different readings, as many times do. " + Message(remedy)
            )
        is_total = highest > TOTAL_RATIO * np.maximum(lowest, np.nanmedian(np.abs(values)) or np.inf)
        merged = merged.mask(is_total, lowest)
        totals = ", less those as large as a total" if is_total.any(axis=None) else ""
        hint = "" if placed.grid.timezone else Message(" If clock changes doubled them, add {data.timezone}.")
        source.note(
            "duplicates_averaged",
            f"Averaged different readings at {len(conflicts):,} doubled timestamps of {source.name}, such as "
            f"{readings.stamps.times[rows[0]]} (lines "
            f"{list_names(readings.lines[rows].unique(), 3)}){totals}." + hint,
        )
    if equal := len(merged) - len(conflicts):
        source.note(
            "duplicates_merged", f"Merged equal readings at {equal:,} doubled timestamps of {source.name}."
        )
    return np.append(cells[~repeated], merged.index), np.concatenate([values[~repeated], merged.to_numpy()])


def _ask_which_kind(readings: Readings, rows: np.ndarray) -> None:
    """Ask which rows count, if a column of labels tells apart the `rows` that differ at one time."""
    table, plan = readings.table, readings.plan
    for name in (name for name in plan.having("unused", "status") if not is_numeric(table, name)):
        labels = pd.Series(table.labels(name), table.cells.index)
        kinds = labels.loc[readings.lines[rows].unique()].unique()
        is_tested = any(condition.startswith((f"{name}=", f"{name}!=")) for condition in plan.where or ())
        if (
            1 < len(kinds) <= MOST_KINDS_OF_ROWS
            and labels.nunique() <= 3 * MOST_KINDS_OF_ROWS
            and not is_tested
        ):
            others = {kind: [f"{name}!={other}" for other in kinds if other != kind] for kind in kinds}
            raise Question(
                readings.refusal(rows[0], f"has several readings, which differ in '{name}'.").message,
                [
                    Candidate.giving(f"the rows marked '{kind}'", where=[*(plan.where or ()), *others[kind]])
                    for kind in kinds
                ],
            )


def without_placeholders(values: np.ndarray, source: Source) -> np.ndarray:
    """Turn infinity into NaN, and -999 or the like too where no true reading comes near it."""
    if np.fmin.reduce(values, axis=None) > max(PLACEHOLDERS) and np.fmax.reduce(values, axis=None) < LARGEST:
        return values
    void = np.abs(values) > LARGEST
    if (low := values < max(PLACEHOLDERS) / 2).any():
        placeholder = np.isin(values, np.array(PLACEHOLDERS, values.dtype))
        void |= placeholder & ~(low & ~placeholder & ~void).any(axis=0)
    if void.any():
        examples = f"{count(void.sum(), 'value')} such as {values[void][0]:g}"
        source.note("placeholders", f"Took {examples} in {source.name} as missing.")
    return np.where(void, np.nan, values)


def _note_skipped_hours(placed: Placed) -> None:
    """Report single night hours without a reading, as a clock change leaves in a file without a zone."""
    present, grid, source = placed.present, placed.grid, placed.readings.source
    starts = grid.clock(present[:-1][np.diff(present) - 1 == HOUR / grid.resolution] + 1)
    if len(starts := starts[(starts.hour < 4) & (starts.minute == 0)]):
        skips = f"{source.name} skips the hour at {list_names(starts, 3)}, which stays a gap."
        source.note("skipped_hour", skips + Message(" If clock changes skipped it, add {data.timezone}."))
