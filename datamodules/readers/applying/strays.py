"""A few rows that lie apart from all other load. They would move the origin or the split unnoticed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.datamodules.messages import Message, Setting, count
from metercast.datamodules.panel.timegrid import DAY, TimeGrid
from metercast.datamodules.readers.applying.gridding import Placed, has_values
from metercast.datamodules.readers.table import Source
from metercast.datamodules.settings import SourceSettings

MOST_LONE_STAMPS = 5
"""More than these are a run of readings, unless they are up to a day's worth, and out of order."""
MOST_LONE_SHARE = 0.2
USUAL_GAPS = 3
"""So many gaps of a similar length are the file's habit, as are weekends without readings."""
HARMLESS_LEAD = 0.05
"""An early reading, as at a meter's installation, may lengthen the data by this share."""
SAMPLED_SERIES = 10


@dataclass(frozen=True)
class Extent:
    """The period of a table's load on the clock, and the rows that lie apart from it."""

    first: pd.Timestamp
    last: pd.Timestamp
    source: Source
    grid: TimeGrid
    lone: pd.DataFrame
    """The `step` and the `line` of each such row, and its time as the file has `written` it."""


def find_extent(placed: Placed, loads: int) -> Extent | None:
    """Find the lone rows at either end of a table whose first `loads` columns are load."""
    grid, readings, steps = placed.grid, placed.readings, placed.steps
    if not (has_load := has_values(readings.values[:, :loads])).any():
        return None
    present = placed.present if has_load.all() else np.flatnonzero(np.bincount(steps[has_load]))
    last = _last_of_the_rest(placed, has_load, present, 1, _near(grid))
    first = _last_of_the_rest(placed, has_load, present[present <= last], -1, _near(grid))
    is_whole = (first, last) == (present[0], present[-1])
    rows = np.arange(0) if is_whole else np.flatnonzero(has_load & ((steps < first) | (steps > last)))
    lone = pd.DataFrame(
        {
            "step": steps[rows],
            "line": readings.lines[rows],
            "written": list(map(readings.written, rows.tolist())),
        }
    )
    start, end = grid.clock(np.array([first, last]))
    return Extent(start, end, readings.source, grid, lone)


def refuse_lone_rows(extents: Sequence[Extent], settings: SourceSettings) -> None:
    """Refuse lone rows, unless another file has readings then, or the chosen period leaves them out."""
    first, last = min(extent.first for extent in extents), max(extent.last for extent in extents)
    for extent in (extent for extent in extents if len(extent.lone)):
        lone, grid = extent.lone, extent.grid
        if settings.start:
            lone = lone[lone["step"] >= grid.first_step_from(settings.start, Setting("data.start"))]
        if settings.end:
            lone = lone[lone["step"] < grid.first_step_from(settings.end, Setting("data.end"))]
        times = grid.clock(lone["step"].to_numpy(np.int64))
        distances = pd.TimedeltaIndex(np.maximum(first - times, times - last))
        if (is_far := distances > _near(grid) * grid.resolution).any():
            row, further = int(is_far.argmax()), lone["line"][is_far].nunique() - 1
            side, cut = ("after", "data.end") if times[row] > last else ("before", "data.start")
            others = f", as do {count(further, 'further row')}" if further else ""
            problem = f"lies {count(distances[row] // DAY, 'day')} {side} the rest of the readings{others}. "
            remedy = Message(
                "Correct or delete it, or cut it off with {cut}. {data.screen:false} keeps it.",
                cut=Setting(cut),
            )
            raise extent.source.refusal(lone["line"].iloc[row], lone["written"].iloc[row], problem + remedy)


def _near(grid: TimeGrid) -> int:
    return max(grid.steps_per_day, 3)


def _last_of_the_rest(placed: Placed, has_load: np.ndarray, present: np.ndarray, way: int, near: int) -> int:
    """Return the step beyond which the rows are alone, going forward in time for a `way` of 1, or -1 back."""
    outward = (way * present)[::way]
    gaps, lines = np.diff(outward), placed.readings.lines
    wide = np.flatnonzero(gaps > near)
    # The innermost gap first, as several strays may lie far from each other too.
    for at in wide[len(gaps) - wide <= MOST_LONE_SHARE * len(outward)][-2 * MOST_LONE_STAMPS :]:
        beyond = has_load & (way * placed.steps > outward[at])
        stamps, rows = len(gaps) - at, len(np.unique(lines[beyond]))
        is_short = stamps <= max(near, MOST_LONE_STAMPS) or rows <= MOST_LONE_STAMPS
        if is_short and _interrupt_the_order(placed, beyond, has_load & ~beyond):
            return int(way * outward[at])
        # One row may hold a whole day, which takes a longer gap to be in doubt.
        is_few = stamps <= MOST_LONE_STAMPS or (rows == 1 and gaps[at] > placed.grid.steps_per_week)
        is_usual = np.count_nonzero(2 * gaps[:at] >= gaps[at:].max()) >= USUAL_GAPS
        is_harmless = way < 0 and outward[-1] - outward[at] <= HARMLESS_LEAD * (outward[at] - outward[0])
        if is_few and not is_usual and not is_harmless:
            return int(way * outward[at])
    return int(way * outward[-1])


def _interrupt_the_order(placed: Placed, beyond: np.ndarray, rest: np.ndarray) -> bool:
    """Return whether the rows `beyond` stand amid the `rest` of their series, sorted by time."""
    series = placed.readings.series
    for own in (series == number for number in np.unique(series[beyond])[:SAMPLED_SERIES]):
        rows, amid = np.flatnonzero(own & rest), np.flatnonzero(own & beyond)
        if not len(rows) or amid[0] < rows[0] or amid[-1] > rows[-1]:
            return False
        if abs(np.sign(np.diff(placed.steps[rows])).sum()) < len(rows) - 1:
            return False
    return True
