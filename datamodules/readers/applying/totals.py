"""Values that are no interval's load as they stand: running totals, and days' totals among finer ones."""

import numpy as np

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.timegrid import DAY, HOUR, TimeGrid
from metercast.datamodules.readers.applying.parts import Parts
from metercast.datamodules.readers.applying.rows import Readings
from metercast.datamodules.readers.table import Source

LARGEST_RISE = 20
"""A rise of more than so many times the large ones is a new meter's count, or a return from a dropout."""
FEWEST_DAILY_TOTALS = 3


def take_differences(parts: Parts, are_totals: np.ndarray, readings: Readings) -> None:
    """Turn the running totals among the parts into their rises, in place."""
    source, plan, broken = readings.source, readings.plan, 0
    if not are_totals.any():
        return
    if not any(mostly_rises(parts.load[row]) for row in np.flatnonzero(are_totals)):
        raise InputError(
            Message(
                "The values of {path} often fall, so they are no running totals. "
                "Add {data.cumulative:false}.",
                path=source.path,
            )
        )
    # A row that is about an interval has the total at its end. Otherwise the total is that at the stamp.
    at_ends = not plan.states and bool(
        readings.are_ends or readings.stamps.lengths is not None or plan.daily_restart
    )
    for row in np.flatnonzero(are_totals):
        parts.load[row], gaps = differences(parts.load[row], parts.grid, at_ends, bool(plan.daily_restart))
        broken += gaps
    names = list_names(
        dict.fromkeys(parts.names[row][0] or parts.names[row][1] for row in np.flatnonzero(are_totals)), 5
    )
    text = (
        "The values of {names} are running totals, so the load is their rise. "
        "{data.cumulative:false} keeps them as they are."
    )
    source.note("running_totals", Message(text, names=names))
    if broken:
        source.note(
            "totals_reset",
            f"Left gaps where the totals of {source.name} fall or jump, as at a reset: {broken:,}.",
        )


def mostly_rises(row: np.ndarray) -> bool:
    changes = np.diff(row[~np.isnan(row)])
    return bool((changes < 0).sum() <= max(1, (changes > 0).sum() / 3))


def differences(totals: np.ndarray, grid: TimeGrid, at_ends: bool, restarts: bool) -> tuple[np.ndarray, int]:
    """Return the rise over each step, and the number of resets and jumps, which leave a gap."""
    steps = np.flatnonzero(~np.isnan(totals))
    before, after, spans = totals[steps[:-1]], totals[steps[1:]], np.diff(steps)
    rises = after - before
    largest = LARGEST_RISE * np.quantile(rises[rises > 0], 0.9, method="lower") if (rises > 0).any() else 0
    falls = np.flatnonzero((rises < 0) & (before > 0))
    # A register rolls over at the next power of ten, which it must have been close to.
    rolled = rises[falls] + 10 ** np.ceil(np.log10(before[falls]))
    rises[falls] = np.where((rolled <= largest / 4) & (before[falls] > 10 * largest), rolled, -1)
    if restarts:  # A zero is the restart itself, which hides the rise before it.
        rises[falls] = np.where(after[falls] > 0, after[falls], -1)
    # Readings may be an hour apart for a while, although the grid is finer. Other gaps stay gaps.
    is_usual = (spans == np.roll(spans, 1)) | (spans == np.roll(spans, -1))
    is_long = (spans > 1) & (spans <= HOUR // grid.resolution) & is_usual
    is_known = (spans == 1) | (is_long if is_long.sum() > grid.steps_per_day // 4 else False)
    is_broken = is_known & ((rises < 0) | (rises > largest))
    result, kept = np.full(len(totals), np.nan), is_known & ~is_broken
    result[(steps[1:] if at_ends else steps[:-1])[kept]] = rises[kept]
    return result, int(is_broken.sum())


def settle_daily_totals(parts: Parts, source: Source, is_energy: bool, by_day: bool) -> None:
    """Make gaps of days' totals among finer readings, or spread them where the load is wanted `by_day`."""
    load, grid = parts.load, parts.grid
    if grid.resolution > 2 * HOUR or not (gappy := np.flatnonzero(np.isnan(load).any(axis=1))).size:
        return
    dates = grid.clock(np.arange(load.shape[1])).normalize()
    days, found = np.asarray((dates - dates[0]) // DAY), {}
    lengths = np.bincount(days) if is_energy else np.ones(days[-1] + 1)
    for row in gappy:
        if len(steps := _daily_totals(load[row], days, grid)):
            shares = np.full(len(lengths), np.nan)
            shares[days[steps]] = load[row, steps] / lengths[days[steps]] if by_day else np.nan
            load[row] = np.where(np.isin(days, days[steps]), shares[days], load[row])
            found[parts.names[row][0] or parts.names[row][1]] = len(steps)
    if found and not by_day:
        what = f"{count(sum(found.values()), 'day')} of {list_names(found, 5)} in {source.name}"
        text = (
            "Left out {what} with one value for the whole day. {data.resolution:1d} reads everything by day."
        )
        source.note("daily_totals_left_out", Message(text, what=what))


def _daily_totals(row: np.ndarray, days: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """Return the steps with a day's only reading: day after day, or as large as a day's readings together."""
    steps = np.flatnonzero(~np.isnan(row))
    counts = np.bincount(days[steps], minlength=days[-1] + 1)
    is_alone, is_total = counts[days[steps]] == 1, np.zeros(len(counts), bool)
    for first, stop in runs(counts == 1):
        if stop - first >= FEWEST_DAILY_TOTALS:
            distances = np.diff(steps[(days[steps] >= first) & (days[steps] < stop)])
            is_total[first:stop] = np.ptp(distances) * grid.resolution <= 2 * HOUR
    usual = np.abs(row[steps[~is_alone]])
    least = max(2 * usual.max(), usual.mean() * grid.steps_per_day / 3) if len(usual) else np.inf
    return steps[is_total[days[steps]] | (is_alone & (row[steps] > least))]
