"""Days whose readings are within their range, but have lost the meter's daily shape."""

import math
from collections.abc import Iterator

import numpy as np

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.screening.anomalies import Anomaly
from metercast.datamodules.screening.recent_load import REFERENCE_DAYS, RecentLoad
from metercast.datamodules.screening.runs import PROBATION_WEEKS

FEWEST_STEPS_A_DAY, FEWEST_REFERENCE_DAYS = 12, 7
CALMER, CALMER_IF_BRIEF = 8, 30
"""Half-days are flat if they are so many times closer to a line than the meter's calmest ones."""
STANDBY_SHARE = 1 / 8
"""An empty home or a closed plant is truly flat: from about its base load up to this share of its peak."""
LEAST_GAIN, LEAST_EVIDENCE = 0.3, 2
"""Logarithms of how much better a day fits at other hours: to count at all, and in sum over that."""
CLOSEST_FIT = 0.02
"""A correlation within this of 1 counts as hardly better."""
DAYS_BEFORE = 14
LEAST_REGULARITY = 0.5
"""Only a meter whose days correlate so well with their mean tells the time. Charging sessions do not."""


def straight_lines(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find readings that are frozen but for some noise, or that were interpolated over an outage."""
    if recent.day < FEWEST_STEPS_A_DAY or recent.day % 2:
        return
    half = recent.day // 2
    halves = recent.load.reshape(len(recent.load), -1, 2, half)
    scatter = _scatter_about_a_line(halves)
    calmest = np.stack([recent.usual(scatter[..., part], 0.05)[0] for part in range(2)], axis=1)
    calmest[recent.is_reference.sum(axis=1) < FEWEST_REFERENCE_DAYS] = 0
    with np.errstate(divide="ignore", invalid="ignore"):
        calmer = (calmest[:, None] / scatter).reshape(len(scatter), -1)
    base, peak = (recent.usual(daily, 0.5)[0] for daily in recent.extremes)
    for row in np.flatnonzero((calmer[:, recent.first_judged // half :] > CALMER).any(axis=1)).tolist():
        lows, highs = (extreme.reduce(halves[row], axis=-1).ravel() for extreme in (np.fmin, np.fmax))
        is_standby = (lows > base[row] / 2) & (highs < STANDBY_SHARE * peak[row])
        # Zeros and equal readings are left to the check of runs, which knows the meter's habits.
        could_be = (highs > lows) & (lows != 0) & ~is_standby
        is_flat, noise = could_be & (calmer[row] > CALMER), scatter[row].ravel()
        # The noise of one fault differs from one half-day to the next.
        for first, stop in runs(could_be & (noise <= 3 * noise[is_flat].max(initial=-1))).tolist():
            start = first * half - _on_the_line(recent.load[row, (first + 1) * half - 1 :: -1], half)
            end = stop * half + _on_the_line(recent.load[row, (stop - 1) * half :], half)
            if calmer[row, first:stop].max() > (CALMER if end - start >= recent.day else CALMER_IF_BRIEF):
                yield Anomaly(row, "flat", start, end, 1)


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
        is_regular = np.linalg.norm(before.mean(axis=0)) > LEAST_REGULARITY
        if is_regular and _gains(shapes[row, first:stop], before)[:, shift].sum() > LEAST_EVIDENCE:
            start, hours = recent.end - days * recent.day, (shift * 24 / slots + 12) % 24 - 12
            yield Anomaly(row, "clock", start + first * recent.day, start + stop * recent.day, hours)


def _on_the_line(readings: np.ndarray, flat: int) -> int:
    """Return how many steps after the first `flat` ones go on along their line, up to as many again."""
    readings = readings[: 2 * flat].astype(float)
    known = np.flatnonzero(~np.isnan(readings[:flat]))
    off = np.abs(readings - np.polyval(np.polyfit(known, readings[known], 1), np.arange(len(readings))))
    noise = max(off[known].max(), 1e-6 * np.abs(readings[known]).max())
    return int(np.append(off[flat:] > 4 * noise, True).argmax())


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
