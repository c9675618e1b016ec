"""What `inspect` counts in each meter's readings, and what the user can have masked beyond the default."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.screening.masking import FEWEST_READINGS
from metercast.datamodules.screening.runs import PackedReadings, Runs
from metercast.datamodules.settings import Fault

SPIKE_RANGES_ABOVE, SPIKE_RANGES_BELOW = 2, 1
LONGEST_SPIKE = 3
SPIKE_REFERENCE_WEEKS = 13
FEWEST_RUNNING_TOTAL_READINGS = 100


@dataclass(frozen=True)
class Quality:
    """The faults of one meter. `first` and `last` are steps, and None without readings."""

    observed: int
    first: int | None
    last: int | None
    gaps: int
    missing: int
    longest_gap: int
    flat_lines: int
    flat_steps: int
    spikes: int
    zeros: int
    leading_zeros: int
    negative: int


def find_dead(load: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Flag the runs of zeros that last for a day, whether or not they are usual for the meter."""
    return _flag_long_runs(PackedReadings(load[None], steps_per_day).zero_runs(), load, steps_per_day, skip=0)


def find_stuck(load: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Flag the repeats of any other value that stands for a day. Its first reading may be real."""
    return _flag_long_runs(
        PackedReadings(load[None], steps_per_day).repeat_runs(), load, steps_per_day, skip=1
    )


def find_flat_lines(load: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Flag the readings that are dead or stuck."""
    return np.asarray(find_dead(load, steps_per_day) | find_stuck(load, steps_per_day))


def _flag_long_runs(found: Runs, load: np.ndarray, steps_per_day: int, skip: int) -> np.ndarray:
    found, flags = (
        found[found.readings >= max(steps_per_day, FEWEST_READINGS)],
        np.zeros(len(load), dtype=bool),
    )
    for first, stop in zip(found.first, found.stop, strict=True):
        flags[first + skip : stop] = True
    return np.asarray(flags & ~np.isnan(load))


def find_spikes(load: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Flag up to three readings in a row that jump far outside the range of the 13 weeks before them.

    The range runs from the lowest to the highest of those weeks' median daily lows and highs. A meter's
    first two weeks are judged by themselves.
    """
    week = 7 * steps_per_day
    weeks = np.pad(load, (0, -len(load) % week), constant_values=np.nan).reshape(-1, week)
    days = np.ascontiguousarray(weeks.reshape(-1, steps_per_day).T)
    lows, highs = np.fmin.reduce(days), np.fmax.reduce(days)
    idle = (lows == 0) & (highs == 0)
    # Sorting puts NaN last, so a week needs four days with readings to count.
    low, high = (np.sort(np.where(idle, np.nan, daily).reshape(-1, 7))[:, 3] for daily in (lows, highs))
    last = np.maximum(np.arange(len(weeks)) - 1, np.argmax(~np.isnan(high)) + 1)
    earlier = np.clip(last[:, None] - np.arange(SPIKE_REFERENCE_WEEKS), 0, len(weeks) - 1)
    low, high = np.fmin.reduce(low[earlier], axis=1)[:, None], np.fmax.reduce(high[earlier], axis=1)[:, None]
    span = np.where(high > low, high - low, np.nan)
    outside = (weeks > high + SPIKE_RANGES_ABOVE * span) | (weeks < low - SPIKE_RANGES_BELOW * span)
    spikes = _in_runs(outside.reshape(-1)[: len(load)], 1, LONGEST_SPIKE)
    for first, stop in runs(spikes) if spikes.any() else ():
        if abs(load[first] - load[first - 1]) < span[first // week, 0]:
            spikes[first:stop] = False  # The tip of a slow rise, as in a cold spell.
    return spikes


def find_leading_zeros(load: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Flag a day or more of zeros before a meter's first other reading."""
    leading, others = load == 0, np.abs(load) > 0
    if others.any():
        leading[others.argmax() :] = False
    return leading & (np.count_nonzero(leading) >= steps_per_day)


FINDERS: dict[Fault, Callable[[np.ndarray, int], np.ndarray]] = {
    "leading_zeros": find_leading_zeros,
    "zeros": lambda load, _: load == 0,
    "dead": find_dead,
    "stuck": find_stuck,
    "flat_lines": find_flat_lines,
    "spikes": find_spikes,
}


def assess(load: np.ndarray, steps_per_day: int) -> Quality:
    present = np.flatnonzero(~np.isnan(load))
    holes = np.diff(present) - 1
    flat = find_flat_lines(load, steps_per_day)
    return Quality(
        observed=len(present),
        first=int(present[0]) if len(present) else None,
        last=int(present[-1]) if len(present) else None,
        gaps=int(np.count_nonzero(holes)),
        missing=int(holes.sum()),
        longest_gap=int(holes.max(initial=0)),
        flat_lines=len(runs(flat[present])),
        flat_steps=int(np.count_nonzero(flat)),
        spikes=int(np.count_nonzero(find_spikes(load, steps_per_day))),
        zeros=int(np.count_nonzero(load == 0)),
        leading_zeros=int(np.count_nonzero(find_leading_zeros(load, steps_per_day))),
        negative=int(np.count_nonzero(load < 0)),
    )


def mask_faults(panel: Panel, faults: Sequence[Fault]) -> Panel:
    """Turn the faults into gaps, and note how many there were."""
    for fault in (known for known in FINDERS if known in faults):
        masked = panel.mapped(f"without {fault}", partial(_without, fault, panel))
        counts = panel.observed.sum(axis=1) - masked.observed.sum(axis=1)
        affected = [f"{name} ({count:,})" for name, count in zip(panel.series, counts, strict=True) if count]
        where = f": {list_names(affected, 10)}" if affected else ""
        text = f"Masked {counts.sum():,} readings as {fault.replace('_', ' ')}{where}."
        panel = masked.noting(Note(f"masked_{fault}", text, tuple(compress(panel.series, counts))))
    return panel


def _without(fault: Fault, panel: Panel, rows: slice) -> np.ndarray:
    load = np.array(panel.load[rows])
    for row in load:
        row[FINDERS[fault](row, panel.grid.steps_per_day)] = np.nan
    return load


def describe_kept_faults(panel: Panel) -> list[Note]:
    """Name the meters whose readings are kept, but would mislead a model if they are running totals."""
    names = []
    for name, row in zip(panel.series, np.asarray(panel.load), strict=True):
        observed = row[~np.isnan(row)]
        head = observed[:FEWEST_RUNNING_TOTAL_READINGS]
        if len(head) == FEWEST_RUNNING_TOTAL_READINGS and (np.diff(head) >= 0).all():
            changes = np.diff(observed)
            names += [name] if changes.min() >= 0 and np.mean(changes > 0) > 0.5 else []
    text = Message(
        "Meters whose readings only rise, as a register's do: {names}. If so, add {data.cumulative:true}.",
        names=list_names(names, 10),
    )
    return [Note("running_total", text, tuple(names))] if names else []


def _in_runs(flags: np.ndarray, shortest: int, longest: int) -> np.ndarray:
    if not flags.any():
        return flags
    lengths = np.diff(runs(flags))[:, 0]
    kept = flags.copy()
    kept[flags] = np.repeat((lengths >= shortest) & (lengths <= longest), lengths)
    return kept
