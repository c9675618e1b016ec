"""A few rows that lie apart from all other load. They would move the origin or the split unnoticed."""

import numpy as np
import pandas as pd

from metercast.datamodules.messages import count
from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.readers.conventions import Undecided
from metercast.datamodules.readers.grid.gridding import Placed, has_values
from metercast.datamodules.settings import SourceSettings

MOST_LONE_STAMPS = 5
"""More than these are a run of readings, unless they are up to a day's worth, and out of order."""
MOST_LONE_SHARE = 0.2
USUAL_GAPS = 3
"""So many gaps of a similar length are the file's habit, as are weekends without readings."""
HARMLESS_LEAD = 0.05
"""An early reading, as at a meter's installation, may lengthen the data by this share."""
SAMPLED_SERIES = 10


def refuse_lone_rows(placed: Placed, loads: int, settings: SourceSettings) -> None:
    """Refuse lone rows at either end of a table whose first `loads` columns are load.

    They are not alone if another file has readings then, so the refusal waits until all files are read.
    """
    grid, conventions = placed.grid, placed.readings.source.conventions
    has_load = has_values(placed.readings.values[:, :loads])
    if not settings.screen or not has_load.any():
        return
    steps, near = placed.steps, max(grid.steps_per_day, 3)
    present = placed.present if has_load.all() else np.flatnonzero(np.bincount(steps[has_load]))
    last = _last_of_the_rest(placed, has_load, present, 1, near)
    first = _last_of_the_rest(placed, has_load, present[present <= last], -1, near)
    conventions.learn("period", tuple(grid.clock(np.array([first, last]))))
    if (first, last) == (present[0], present[-1]):
        return
    starts, ends = zip(*conventions.shown["period"], strict=True)
    lone = present[(present < first) | (present > last)]
    if settings.start:
        lone = lone[lone >= grid.first_step_from(settings.start, "--data.start")]
    if settings.end:
        lone = lone[lone < grid.first_step_from(settings.end, "--data.end")]
    times = grid.clock(lone)
    distances = pd.TimedeltaIndex(np.maximum(min(starts) - times, times - max(ends)))
    if len(strays := lone[distances > near * grid.resolution]):
        rows = np.flatnonzero(has_load & np.isin(steps, strays))
        step, lines = steps[rows[0]], np.unique(placed.readings.lines[rows])
        days = count(distances[lone.searchsorted(step)] // DAY, "day")
        side, flag = ("after", "--data.end") if step > last else ("before", "--data.start")
        others = f", as do {count(len(lines) - 1, 'further row')}" if len(lines) > 1 else ""
        problem = f"lies {days} {side} the rest of the readings{others}. Correct or delete it, or cut it off"
        refusal = placed.readings.refusal(rows[0], f"{problem} with {flag}. --data.screen false keeps it.")
        raise Undecided(*refusal.args)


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
