"""Days whose readings are within their range, but have lost the meter's daily shape."""

import math
from collections.abc import Iterator

import numpy as np

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.screening.anomalies import Anomaly
from metercast.datamodules.screening.recent_load import REFERENCE_DAYS, RecentLoad
from metercast.datamodules.screening.runs import PROBATION_WEEKS

FEWEST_STEPS_A_DAY, FEWEST_REFERENCE_DAYS = 12, 7
CALMER, CALMER_IF_ALONE = 8, 30
"""Half-days are flat if they are so many times closer to a line than the meter's calmest ones."""
LEAST_GAIN, LEAST_EVIDENCE = 0.5, 2.5
"""Logarithms of how much better a day fits at other hours: to count at all, and in sum over that."""
CLOSEST_FIT = 0.02
"""A correlation within this of 1 counts as hardly better."""
DAYS_BEFORE = 14


def straight_lines(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find readings that are frozen but for some noise, or that were interpolated over an outage."""
    if recent.day < FEWEST_STEPS_A_DAY or recent.day % 2:
        return
    half = recent.day // 2
    scatter = _scatter_about_a_line(recent.load.reshape(len(recent.load), -1, 2, half))
    calmest = np.stack([recent.usual(scatter[..., part], 0.05)[0] for part in range(2)], axis=1)
    calmest[recent.is_reference.sum(axis=1) < FEWEST_REFERENCE_DAYS] = 0
    with np.errstate(divide="ignore", invalid="ignore"):
        calmer = (calmest[:, None] / scatter).reshape(len(scatter), -1)
    # Equal readings are left to the check of runs, which knows the meter's habits.
    is_flat = (calmer > CALMER) & (scatter > 0).reshape(calmer.shape)
    for row in np.flatnonzero(is_flat[:, recent.first_judged // half :].any(axis=1)).tolist():
        for first, stop in runs(is_flat[row]).tolist():
            if stop - first > 1 or calmer[row, first] > CALMER_IF_ALONE:
                yield Anomaly(row, "flat", first * half, stop * half, 1)


def wrong_clocks(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find days of the latest weeks that are like earlier days only when they are moved by some hours."""
    slots = math.gcd(recent.day, 24)
    if slots < FEWEST_STEPS_A_DAY:
        return
    shapes = _shapes(recent.means(slots, REFERENCE_DAYS))
    days = shapes.shape[1]
    old = max(days - 7 * PROBATION_WEEKS, days // 2)
    if old < FEWEST_REFERENCE_DAYS:
        return
    # A few meters at a time stay in the processor's cache.
    gains = [_gains(few[:, old:], few[:, :old]) for few in np.array_split(shapes, len(shapes) // 8 + 1)]
    sums = np.pad(np.concatenate(gains).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    evidence = sums - np.minimum.accumulate(sums, axis=1)
    for row in np.flatnonzero(evidence.max(axis=(1, 2)) > LEAST_EVIDENCE).tolist():
        stop, shift = divmod(int(evidence[row].argmax()), slots)
        first, stop = old + int(sums[row, :stop, shift].argmin()), old + stop
        # A season moves the daily peak too, but slowly. So the days just before must show the old hours.
        before = shapes[row, max(0, first - 1 - DAYS_BEFORE) : first - 1]
        if _gains(shapes[row, first:stop], before)[:, shift].sum() > LEAST_EVIDENCE:
            start, hours = recent.end - days * recent.day, (shift * 24 / slots + 12) % 24 - 12
            yield Anomaly(row, "clock", start + first * recent.day, start + stop * recent.day, hours)


def _scatter_about_a_line(values: np.ndarray) -> np.ndarray:
    """Return the deviation of each [..., steps] from its best line, or NaN if over a third is missing."""
    is_known, width = ~np.isnan(values), values.shape[-1]
    values = np.where(is_known, values - np.fmax.reduce(values, axis=-1, keepdims=True), 0).astype(float)
    powers = np.arange(width)[:, None] ** np.arange(3.0)
    count, times, squares = np.moveaxis(is_known @ powers, -1, 0)
    total, moment = np.moveaxis(values @ powers[:, :2], -1, 0)
    count = np.where(3 * count >= 2 * width, count, np.nan)
    of_the_line = total**2 / count + (moment - total * times / count) ** 2 / (squares - times**2 / count)
    return np.asarray(np.sqrt(np.abs(np.einsum("...i,...i", values, values) - of_the_line) / count))


def _shapes(days: np.ndarray) -> np.ndarray:
    """Centre and scale [..., slots], so that the product of two days is their correlation."""
    known = np.count_nonzero(~np.isnan(days), axis=-1, keepdims=True).astype(np.float32)
    centred = days - np.nansum(days, axis=-1, keepdims=True) / np.maximum(known, 1)
    centred = np.where(np.isnan(days) | (4 * known < 3 * days.shape[-1]), 0, centred)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-20))


def _gains(days: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Return [..., days, shifts]: how much better each day fits any earlier one that is delayed so."""
    slots = days.shape[-1]
    moved = days[..., (np.arange(slots)[:, None] + np.arange(slots)) % slots]  # [..., days, shifts, slots]
    fits = earlier @ moved.reshape(*days.shape[:-2], -1, slots).swapaxes(-1, -2)
    misfits = np.log(1 + CLOSEST_FIT - fits.max(axis=-2)).reshape(days.shape)
    # An hour either way is no fault, as summer time moves the load by that much.
    return np.asarray(misfits[..., [-1, 0, 1]].min(axis=-1, keepdims=True) - misfits - LEAST_GAIN)
