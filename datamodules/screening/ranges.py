"""Readings of the last days, and changes between them, that lie outside the range of their time of day."""

import math
from collections.abc import Iterator

import numpy as np

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.screening.anomalies import Anomaly, Kind
from metercast.datamodules.screening.levels import daily_sizes
from metercast.datamodules.screening.quantiles import quantiles
from metercast.datamodules.screening.recent_load import REFERENCE_DAYS, RecentLoad

JUDGED_DAYS, FEWEST_REFERENCE_DAYS, BLOCKS_A_DAY = 4, 7, 8
OUT_OF_RANGE, BACK_FROM_A_STEP = 1.8, 1.15
"""A block is low or high by this factor beyond the range of its time of day."""
MOST_BELOW_THE_LOW = 3
"""That range ends this factor below the low days, so that an earlier fault does not widen it."""
LEAST_JUMP, JUMP_RANGES = np.log(1.45), 1
"""A jump lies beyond the range of its hour's changes by this factor, and by so many ranges more."""
WIDEST_RANGE = np.log(3)
"""At an hour whose changes range more widely, as a home's do, no jump is a sign of a fault."""
LEAST_OFF = np.log(1.65)
"""The readings beside a jump differ by this factor from those of earlier weeks."""
NEAR_ZERO = 0.1
"""Jumps are measured on a logarithmic scale, which turns linear below this share of the meter's load."""


def out_of_range(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find hours that are far lower or higher than at that time in the weeks before."""
    load = _last_weeks(recent)
    sizes = daily_sizes(load, recent.day // math.gcd(recent.day, BLOCKS_A_DAY))
    sizes = sizes.reshape(len(load), load.shape[1] // recent.day, -1)
    lowest, low, highest = _earlier_quantiles(sizes, 0.02, 0.2, 0.98)
    last = np.where(highest > 0, sizes[:, -JUDGED_DAYS:], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Zeros that have occurred before are left to the check of runs, which knows the meter's habits.
        lows = np.where(last > 0, np.maximum(lowest, low / MOST_BELOW_THE_LOW), lowest) / last
    highs = last / highest
    # After a step in level, a small move back may show that the old level has returned.
    factors = np.ones((len(load), 1))
    factors[recent.steps.windows, 0] = recent.steps.latest_factor
    yield from _blocks(recent, "low", lows, np.where(factors > 1, BACK_FROM_A_STEP, OUT_OF_RANGE))
    yield from _blocks(recent, "high", highs, np.where(factors < 1, BACK_FROM_A_STEP, OUT_OF_RANGE))


def _blocks(recent: RecentLoad, kind: Kind, factors: np.ndarray, limits: np.ndarray) -> Iterator[Anomaly]:
    """Yield the runs of [meters, last days, blocks] that exceed their meter's limit."""
    start, block = recent.end - factors.shape[1] * recent.day, recent.day // factors.shape[2]
    factors = factors.reshape(len(factors), -1)
    for row in np.flatnonzero((factors > limits).any(axis=1)).tolist():
        for first, stop in runs(factors[row] > limits[row]).tolist():
            size = float(factors[row, first:stop].max())
            yield Anomaly(row, kind, start + first * block, start + stop * block, size)


def jumps(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find readings that a sudden change has taken off their course. A heat wave comes too slowly."""
    slots = math.gcd(recent.day, 24)
    apart = recent.day // slots
    readings = _last_weeks(recent)[:, apart - 1 :: apart]
    course = np.arcsinh(readings / (NEAR_ZERO * recent.usual(recent.peaks, 0.5).T))
    changes = np.diff(course, prepend=np.float32("nan")).reshape(len(course), -1, slots)
    (low, high), last = _earlier_quantiles(changes, 0.03, 0.97), changes[:, -JUDGED_DAYS:]
    margin = np.where(high - low < WIDEST_RANGE, LEAST_JUMP + JUMP_RANGES * (high - low), np.inf)
    is_jump = ((last < low - margin) | (last > high + margin)).reshape(len(course), -1)
    for row in np.flatnonzero(is_jump.any(axis=1)).tolist():
        weeks = course[row, course.shape[1] % (7 * slots) :].reshape(-1, 7 * slots)
        if len(weeks) < 2:
            continue
        off = weeks[-1] - quantiles(weeks[-5:-1].T, 0.5)[0]
        found = (np.flatnonzero(is_jump[row]) - is_jump.shape[1]).tolist()
        for first, stop in sorted({_off_course(off, at) for at in found}):
            size = quantiles(off[first : stop or None], 0.5)[0]
            if abs(size) > LEAST_OFF:
                yield Anomaly(row, "jump", recent.end + first * apart, recent.end + stop * apart, float(size))


def _off_course(off: np.ndarray, jump: int) -> tuple[int, int]:
    """Return the span on the odder side of a jump over which a third of it lasts, counted from the end.

    `off` is how far each reading lies from those of earlier weeks.
    """
    is_after = abs(off[jump]) > abs(off[jump - 1])
    side, sound = (off[jump:], off[jump - 1]) if is_after else (off[:jump][::-1], off[jump])
    is_back = 3 * (side - sound) * np.sign(side[0] - sound) < abs(side[0] - sound)
    length = max(1, int(np.append(is_back, True).argmax()))
    return (jump, jump + length) if is_after else (jump - length, jump)


def _last_weeks(recent: RecentLoad) -> np.ndarray:
    return recent.load[:, -(REFERENCE_DAYS + JUDGED_DAYS) * recent.day :]


def _earlier_quantiles(days: np.ndarray, *levels: float) -> np.ndarray:
    """Return [levels, meters, 1, slots] of the days before the judged ones, or NaN where they are few."""
    earlier = days[:, : max(1, days.shape[1] - JUDGED_DAYS)].swapaxes(1, 2)
    has_range = np.count_nonzero(~np.isnan(earlier), axis=-1) >= FEWEST_REFERENCE_DAYS
    return np.where(has_range, quantiles(earlier, *levels), np.nan)[:, :, None]
