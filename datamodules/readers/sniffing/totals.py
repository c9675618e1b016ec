"""Whether values are running totals, and whether those start again each day."""

from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import DAY, TimeGrid
from metercast.datamodules.readers.applying.totals import LARGEST_RISE, mostly_rises
from metercast.datamodules.readers.conventions import Side
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.sniffing.sample import Sample

FEWEST_CHANGES = 20
RISES_PER_FALL = 10


def with_running_totals(
    sample: Sample, plan: TablePlan, earlier: TablePlan, side: Side | None
) -> tuple[TablePlan, Side | None]:
    """Return the plan with its running totals, and the side of the stamps, which a daily restart shows."""
    rows = sample.rows_of(plan)
    if plan.cumulative is False or isinstance(plan.cumulative, list) or not rows:
        return plan, side
    parts = sample.parts
    varying = [row for row in rows if np.fmax.reduce(parts.load[row]) > np.fmin.reduce(parts.load[row])]
    # A short file cannot show that it rises for long, so what was a total before need only go on rising.
    is_declared = plan.cumulative or earlier.cumulative is True
    before = set(earlier.cumulative) if isinstance(earlier.cumulative, list) else set()
    totals = [
        row
        for row in varying
        if (
            mostly_rises(parts.load[row])
            if is_declared or before & {*parts.names[row]}
            else is_running_total(parts.load[row], parts.grid)
        )
    ]
    if plan.cumulative and varying and not totals:
        raise InputError(
            f"The values of {sample.table.source.path} often fall. "
            + Message("They are no running totals: add {data.cumulative:false}.")
        )
    if not totals:
        return replace(plan, cumulative=bool(is_declared and not varying)), side
    # A register may stand still, so those that do are totals if all others are.
    by_meter = len({parts.names[row][1] for row in rows}) == 1
    names = list(dict.fromkeys(parts.names[row][not by_meter] or parts.names[row][1] for row in totals))
    plan = replace(plan, cumulative=totals == varying or names)
    restart = _daily_restart(parts.load[totals[0]], parts.grid)
    if plan.daily_restart is None and (restart or earlier.daily_restart):
        plan = replace(plan, daily_restart=True)
    return plan, (restart or side) if plan.daily_restart else side


def is_running_total(row: np.ndarray, grid: TimeGrid) -> bool:
    """Tell whether values rise all but a few times, for a day, and by amounts that vary as load does."""
    values = row[~np.isnan(row)]
    changes = np.diff(values)
    rises, falls = changes[changes > 0], np.flatnonzero(changes < 0)
    if (
        len(changes) < FEWEST_CHANGES
        or len(row) < grid.steps_per_day
        or len(rises) < RISES_PER_FALL * max(len(falls), 0.5)
    ):
        return False
    # A load may climb all day and drop at night, but only a counter drops to nearly nothing.
    lowest = np.minimum(values[falls + 1], values[np.minimum(falls + 2, len(changes))])
    if (
        len(falls) > max(2, len(row) / grid.steps_per_day / 2)
        and np.median(lowest) > LARGEST_RISE * np.quantile(rises, 0.9) / 2
    ):
        return False
    is_a_ramp = np.unique(changes.round(6), return_counts=True)[1].max() >= 0.9 * len(changes)
    return not is_a_ramp or 2 * len(rises) < len(changes)


def _daily_restart(row: np.ndarray, grid: TimeGrid) -> Side | None:
    """Return which side a counter's stamps mark, if it falls at the same time on most days."""
    steps = np.flatnonzero(~np.isnan(row))
    after = steps[1:][np.diff(row[steps]) < 0]
    clock = grid.clock(after)
    times = pd.Series(clock - clock.normalize())
    if (
        grid.resolution >= DAY
        or not len(after)
        or times.value_counts().max() < max(2, len(steps) / grid.steps_per_day / 3)
    ):
        return None
    # A count of the day's first interval that is stamped 00:00 is stamped at the start.
    return "start" if times.mode()[0] == pd.Timedelta(0) and np.median(row[after]) > 0 else "end"
