"""Values that are no interval's load as they stand: running totals, and days' totals among finer ones."""

from itertools import compress

import numpy as np

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import count
from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.timegrid import DAY, HOUR, TimeGrid
from metercast.datamodules.panel.units import is_energy
from metercast.datamodules.readers.columns.layouts import Readings
from metercast.datamodules.readers.grid.local_time import marks_ends
from metercast.datamodules.readers.table import Source

FEWEST_CHANGES = 20
RISES_PER_FALL = 10
LARGEST_RISE = 20
"""A rise of more than so many times the large ones is a new meter's count, or a return from a dropout."""
FEWEST_DAILY_TOTALS = 3


def take_differences(
    load: np.ndarray,
    names: list[tuple[str, str]],
    readings: Readings,
    grid: TimeGrid,
    cumulative: bool | None,
) -> bool:
    """Turn the running totals in [rows, steps] into their rises in place, and tell if there were any."""
    source = readings.source
    if cumulative is False or not (cumulative or load.shape[1] > FEWEST_CHANGES):
        return False
    totals = np.array([_is_running_total(row, grid.steps_per_day, bool(cumulative)) for row in load])
    if cumulative and not totals.any():
        raise InputError(f"The values of {source.path} often fall. Leave out --data.cumulative.")
    if not totals.any():
        return False
    which = list_names(dict.fromkeys(meter or part for meter, part in compress(names, totals)), 5)
    rise = f"The values of {which} only rise, as running totals do."
    varying = np.fmax.reduce(load, axis=1) > np.fmin.reduce(load, axis=1)
    if not cumulative and 2 * totals.sum() < varying.sum():
        source.warn(f"{rise} Most others do not, so they are kept. --data.cumulative true takes differences.")
        return False
    if not cumulative:
        source.warn(f"{rise} Took their differences; --data.cumulative false keeps them as they are.")
    are_ends, broken = marks_ends(readings) or readings.stamps.lengths is not None, 0
    for row in np.flatnonzero(totals | totals[varying].all()):  # A register may stand still.
        load[row], gaps = _differences(load[row], are_ends)
        broken += gaps
    if broken:
        source.note(f"Left gaps where the totals of {source.name} fall or jump, as at a reset: {broken:,}.")
    return True


def _is_running_total(row: np.ndarray, steps_per_day: int, is_declared: bool) -> bool:
    """Tell whether values rise all but a few times, for a day, and by amounts that vary as load does."""
    head = np.diff(row[: 4 * FEWEST_CHANGES])
    if not is_declared and (head < 0).sum() > FEWEST_CHANGES // 2:
        return False
    changes = np.diff(row[~np.isnan(row)])
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    if is_declared:
        return falls <= max(1, rises / 3)
    if (
        len(changes) < FEWEST_CHANGES
        or len(row) < steps_per_day
        or rises < RISES_PER_FALL * max(falls, 1 / 2)
    ):
        return False
    is_a_ramp = np.unique(changes.round(6), return_counts=True)[1].max() >= 0.9 * len(changes)
    return not is_a_ramp or 2 * rises < len(changes)


def _differences(totals: np.ndarray, are_ends: bool) -> tuple[np.ndarray, int]:
    """Return the rise over each step, and the number of resets and jumps, which leave a gap."""
    rises = np.diff(totals)
    largest = LARGEST_RISE * np.quantile(rises[rises > 0], 0.9, method="lower") if (rises > 0).any() else 0
    falls = np.flatnonzero((rises < 0) & (totals[:-1] > 0))
    # A register rolls over at the next power of ten, which it must have been close to.
    rolled = rises[falls] + 10 ** np.ceil(np.log10(totals[falls]))
    rises[falls] = np.where((rolled <= largest / 4) & (totals[falls] > 10 * largest), rolled, -1)
    broken = (rises < 0) | (rises > largest)
    rises[broken] = np.nan
    return np.pad(rises, (1, 0) if are_ends else (0, 1), constant_values=np.nan), int(broken.sum())


def settle_daily_totals(
    load: np.ndarray, series: list[str], grid: TimeGrid, source: Source, unit: str | None, by_day: bool
) -> None:
    """Make gaps of days' totals among finer readings, or spread them where the load is wanted `by_day`."""
    if grid.resolution > 2 * HOUR or not (gappy := np.flatnonzero(np.isnan(load).any(axis=1))).size:
        return
    dates = grid.clock(np.arange(load.shape[1])).normalize()
    days, found = np.asarray((dates - dates[0]) // DAY), {}
    lengths = np.bincount(days) if is_energy(unit) else np.ones(days[-1] + 1)
    for row in gappy:
        if len(steps := _daily_totals(load[row], days, grid)):
            shares = np.full(len(lengths), np.nan)
            shares[days[steps]] = load[row, steps] / lengths[days[steps]] if by_day else np.nan
            load[row] = np.where(np.isin(days, days[steps]), shares[days], load[row])
            found[series[row]] = len(steps)
    what = f"{count(sum(found.values()), 'day')} of {list_names(found, 5)} in {source.name}"
    if found and not by_day:
        remedy = "--data.resolution 1d" + ("" if unit else " --data.unit kWh")
        source.warn(f"Left out {what} with one value for the whole day. {remedy} reads everything by day.")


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
