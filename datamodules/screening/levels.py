"""Lasting steps in a meter's level, such as a lost transformer ratio, a new unit or a tenant that has left.

A step multiplies the load at all times of day. A holiday or a heat wave does not, and is left to the model.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from metercast.datamodules.screening.quantiles import quantiles

LEAST_FACTOR = 1.8
"""The smallest step that is followed, upwards or downwards."""
LEAST_DAILY_CHANGE = 1.3
"""Each day of the week after a step differs by at least this from the day a week before."""
REFERENCE_WEEKS = 4
BEYOND_THE_REFERENCE = 1.4
"""The typical reading after a step lies so far beyond all those of the reference weeks at that time."""
MOVED_SHARE, MOVED_PART = 0.8, 0.4
"""This share of the readings has moved by at least this part of the step, in logarithms."""
TIMES_THE_DAILY_CHANGE = 5
"""A step of one day's age is so many times the meter's usual change of a day's load from week to week."""
CERTAIN_FACTOR = 8
FEWEST_HOURS, FEWEST_READINGS = 18, 3
"""A step is followed once it has lasted so long."""


@dataclass(frozen=True)
class Steps:
    """The steps in some of the histories that were searched."""

    found: np.ndarray
    """The positions of those histories."""
    age: np.ndarray
    """How many steps of time the new level has lasted."""
    factor: np.ndarray


def daily_sizes(history: np.ndarray, day: int) -> np.ndarray:
    """Return the mean size of each day's readings in [histories, whole days of steps], or NaN."""
    days = np.abs(history).reshape(len(history), history.shape[1] // day, day)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(days, axis=-1) / np.count_nonzero(~np.isnan(days), axis=-1))


def likeliest_days(sizes: np.ndarray) -> np.ndarray:
    """Return for [histories, days] of `daily_sizes` the day on which a step may have come, or -1."""
    logs = np.log(np.where(sizes > 0, sizes, np.nan), dtype=np.float32)
    changes = np.pad(logs[:, 7:] - logs[:, :-7], ((0, 0), (7, 0)), constant_values=np.nan)
    best = np.full(len(sizes), -1)
    some = np.flatnonzero((np.abs(changes) > np.log(LEAST_FACTOR) * 0.8).any(axis=1))
    logs, changes = logs[some], changes[some]
    # A step shows as a week of changes in one direction, after which the load does not come back.
    known = _week_sums(~np.isnan(changes))
    change = _week_sums(np.nan_to_num(changes)) / np.maximum(known, 1)
    rises, falls = (_week_sums(side * changes > np.log(LEAST_DAILY_CHANGE)) for side in (1, -1))
    agrees = np.where(change > 0, rises, falls) >= known - known // 4
    is_step = agrees & (np.abs(change) > np.log(LEAST_FACTOR) * 0.8) & ~np.isnan(logs)
    score = np.where(is_step, np.abs(change) * np.sqrt(known), 0)
    # Of equal scores the latest wins: at a history's start, the days before a step have as many changes.
    latest = score.shape[1] - 1 - score[:, ::-1].argmax(axis=1)
    best[some] = np.where(is_step.any(axis=1), latest, -1)
    return best


def confirm_steps(history: np.ndarray, days: np.ndarray, day: int) -> Steps:
    """Find where in or next to these days each history steps and by how much, and drop what is no step."""
    week, before = 7 * day, (REFERENCE_WEEKS * 7 + 1) * day
    sizes = np.pad(np.abs(history), ((0, 0), (before, week)), constant_values=np.nan)
    around = sliding_window_view(sizes, before + week, axis=1)[np.arange(len(history)), days * day]
    logs = np.log(np.where(around > 0, around, np.nan))
    # The reference ends a day before the likeliest day. The eight days that follow are compared with it.
    old, new = logs[:, : before - day], logs[:, before - day :]
    weeks = old.reshape(len(old), REFERENCE_WEEKS, week).swapaxes(1, 2)
    lowest, usual, highest = quantiles(weeks, 0, 0.5, 1)[..., np.arange(8 * day) % week]
    moves = new - usual
    (step,) = quantiles(moves[:, day + day // 2 :], 0.5)

    typical = np.where(np.isnan(usual), quantiles(old[:, ::5], 0.5)[0][:, None], usual)
    gains = np.nan_to_num(np.abs(new - typical - step[:, None]) - np.abs(new - typical))[:, : 3 * day]
    start = np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0))).argmax(axis=1)
    moves[np.arange(8 * day) < start[:, None]] = np.nan
    side = np.sign(step)[:, None]
    least, size = quantiles(side * moves, 1 - MOVED_SHARE, 0.5)
    (beyond,) = quantiles(side * (new - np.where(side > 0, highest, lowest)) + 0 * moves, 0.5)

    first = (days - 1) * day + start
    age, readings = history.shape[1] - first, np.count_nonzero(~np.isnan(moves), axis=1)
    old_days = daily_sizes(np.where(around > 0, around, np.nan)[:, : before - day], day)
    (noise,) = np.nan_to_num(quantiles(np.abs(np.log(old_days[:, 7:] / old_days[:, :-7])), 0.6))
    (old_low,), (new_low,) = quantiles(old, 0.03), quantiles(new + 0 * moves, 0.1)
    is_step = (
        (age >= FEWEST_HOURS * day / 24)
        & (readings >= max(FEWEST_READINGS, day / 4))
        & (size > np.log(LEAST_FACTOR))
        & (least > MOVED_PART * size)
        & (beyond > np.log(BEYOND_THE_REFERENCE))
        & (
            (size > TIMES_THE_DAILY_CHANGE * noise / np.sqrt(np.minimum(age / day, 4)))
            | (size > np.log(CERTAIN_FACTOR))
        )
        # A plant that rests on a holiday falls at all hours too, but only to the load of its days off.
        & ((step > 0) | (new_low < old_low - np.log(LEAST_DAILY_CHANGE)))
    )
    found = np.flatnonzero(is_step)
    return Steps(found, age[found], np.exp(side[found, 0] * size[found]))


def _week_sums(values: np.ndarray) -> np.ndarray:
    """Return for each day of [histories, days] the sum of the seven days from it on."""
    sums = np.pad(values, ((0, 0), (1, 6))).cumsum(axis=1, dtype=np.float32)
    return np.asarray(sums[:, 7:] - sums[:, :-7])
