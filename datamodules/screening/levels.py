"""Lasting steps in a meter's level, such as a lost transformer ratio, a new unit or a tenant that has left.

A step comes at once, and multiplies the load at all times of day. A holiday, a heat wave or a season does
not, and is left to the model. All sizes here are logarithms, so that a rise and a fall are alike.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from metercast.datamodules.screening.quantiles import quantiles

LEAST_STEP, CERTAIN_STEP = np.log(1.8), np.log(4)
TIMES_THE_USUAL_CHANGE = 7
"""Between those sizes, a step is so many times the usual change of a day's load from week to week."""
ROUGH_SHARE = 0.75
"""Daily means show at least this share of a step, although it seldom comes between two days."""
MOST_SCATTER, MOST_DRIFT = 0.5, 0.3
"""Shares of a step: how much the days after it may differ in it, and how much may have come before it."""
REFERENCE_WEEKS = 4
MARGIN = np.log(1.3)
"""The typical reading after a step lies so far beyond all those of the reference weeks at that time."""
MOVED_SHARE, MOVED_PART = 0.8, 0.5
"""This share of the readings has moved by at least this part of the step."""
YOUNG_DAYS, LEAST_YOUNG_STEP = 2, np.log(2.7)
"""A younger step must be larger, as most changes of one day do not last."""
FEWEST_HOURS, FEWEST_READINGS = 18, 3
"""A step is followed once it has lasted so long."""


@dataclass(frozen=True)
class Candidates:
    """Histories whose daily means look like a step."""

    windows: np.ndarray
    day: np.ndarray
    """The day of the history on which the step may have come, or next to which."""
    least: np.ndarray
    """How large a step must be for that meter."""


@dataclass(frozen=True)
class Steps:
    windows: np.ndarray
    age: np.ndarray
    """How many readings' time the new level has lasted."""
    factor: np.ndarray


def daily_sizes(history: np.ndarray, day: int) -> np.ndarray:
    """Return the mean size of each day's readings in [histories, whole days of steps], or NaN."""
    days = np.abs(history).reshape(len(history), history.shape[1] // day, day)
    ones = np.ones(day, dtype=np.float32)  # A product adds up short rows faster than `sum` does.
    with np.errstate(invalid="ignore"):
        return np.asarray((np.fmax(days, 0) @ ones) / (~np.isnan(days) @ ones))


def find_candidates(sizes: np.ndarray, is_open: np.ndarray | bool = True) -> Candidates:
    """Search the open ones of [histories, days] of `daily_sizes` for a week unlike the week before."""
    logs = _log(sizes)
    changes = logs[:, 7:] - logs[:, :-7]
    some = np.flatnonzero((np.abs(changes) > ROUGH_SHARE * LEAST_STEP).any(axis=1))
    (usual,) = np.nan_to_num(quantiles(np.abs(changes[some]), 0.4))
    least = np.clip(TIMES_THE_USUAL_CHANGE * usual, LEAST_STEP, CERTAIN_STEP)
    is_large = (np.abs(changes[some]) > ROUGH_SHARE * least[:, None]).any(axis=1)
    some, least = some[is_large], least[is_large]

    changes = np.pad(changes[some], ((0, 0), (7, 0)), constant_values=np.nan)
    known = np.maximum(_sums(~np.isnan(changes), 0, 7), 1)
    changes[np.isnan(changes)] = 0
    change, square = _sums(changes, 0, 7) / known, _sums(changes**2, 0, 7) / known
    is_step = (
        (np.abs(change) > ROUGH_SHARE * least[:, None])
        & (square < (1 + MOST_SCATTER**2) * change**2)
        & (_sums(changes, -4, -1) / 3 * change < MOST_DRIFT * change**2)
        & ((sizes > 0) & is_open)[some]
    )
    score = np.where(is_step, np.abs(change) * np.sqrt(known), 0)
    # Of equal scores the latest wins: in a history's first week, the days before a step score as it does.
    day, found = score.shape[1] - 1 - score[:, ::-1].argmax(axis=1), is_step.any(axis=1)
    return Candidates(some[found], day[found], least[found])


def confirm_steps(history: np.ndarray, candidates: Candidates, day: int) -> Steps:
    """Find when each candidate steps and by how much, and drop what is no step. `history` has a row each."""
    week, before = 7 * day, (REFERENCE_WEEKS * 7 + 1) * day
    padded = np.pad(history, ((0, 0), (before, week)), constant_values=np.nan)
    around = sliding_window_view(padded, before + week, axis=1)[np.arange(len(history)), candidates.day * day]
    # The reference weeks end a day before the candidate's day. The next eight days are compared with them.
    old, new = np.split(_log(np.abs(around)), [before - day], axis=1)
    weeks = old.reshape(len(old), REFERENCE_WEEKS, week)
    lowest, usual, highest = (values[:, np.arange(8 * day) % week] for values in _range_and_middle(weeks))
    (rough,) = quantiles((new - usual)[:, day + day // 2 :], 0.5)
    old_low, old_middle = quantiles(old, 0.03, 0.5)

    moves = (new - np.where(np.isnan(usual), old_middle[:, None], usual))[:, : 3 * day]
    gains = np.nan_to_num(np.abs(moves - rough[:, None]) - np.abs(moves))
    start = 3 * day - np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))[:, ::-1].argmax(axis=1)
    every_move = np.concatenate([old[:, -day:] - usual[:, 6 * day : week], new - usual], axis=1)
    new[np.arange(8 * day) < start[:, None]] = np.nan
    age = history.shape[1] - (candidates.day - 1) * day - start

    side = np.sign(rough)[:, None]
    part, size = quantiles(side * (new - usual), 1 - MOVED_SHARE, 0.5)
    (beyond,) = quantiles(side * (new - np.where(side > 0, highest, lowest)), 0.5)
    is_step = (
        (age >= FEWEST_HOURS * day / 24)
        & (np.count_nonzero(~np.isnan(new - usual), axis=1) >= max(FEWEST_READINGS, day / 4))
        # Daily totals among gaps are no step.
        & (2 * np.count_nonzero(~np.isnan(around[:, before:]), axis=1) >= np.minimum(age - day, week))
        # A few days before a step do not show how far the weather moves the load.
        & (size > np.where(np.isnan(usual).mean(axis=1) > 0.25, CERTAIN_STEP, candidates.least))
        & ((size > LEAST_YOUNG_STEP) | (age >= YOUNG_DAYS * day))
        & (part > MOVED_PART * size)
        & (beyond > MARGIN)
        # A plant that rests on a holiday falls at all hours too, but only to the load of its days off.
        & ((rough > 0) | (quantiles(new, 0.1)[0] < old_low - MARGIN))
    )
    at = np.flatnonzero(is_step)
    factor = np.exp(_closer_size(every_move[at], day + start[at], side[at, 0] * size[at], day))
    return Steps(candidates.windows[at], age[at], factor)


def _closer_size(moves: np.ndarray, start: np.ndarray, over_a_week: np.ndarray, day: int) -> np.ndarray:
    """Return the middle of three sizes of each step: over a week, a day and a few hours on either side.

    The weather distorts the long spans, and noise the short ones.
    """
    sizes = [over_a_week]
    for span in (day, max(1, day // 8)):
        near = np.take_along_axis(moves, start[:, None] + np.arange(-span, span), axis=1)
        before, after = quantiles(near.reshape(len(near), 2, span), 0.5)[0].T
        sizes.append(np.where(np.isnan(after - before), over_a_week, after - before))
    return np.asarray(np.median(sizes, axis=0))


def _log(sizes: np.ndarray) -> np.ndarray:
    """A zero says nothing about a factor, so it counts as a gap."""
    return np.asarray(np.log(np.where(sizes > 0, sizes, np.nan), dtype=np.float32))


def _sums(values: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Return for each of [histories, days] the sum from `first` to `stop` days after it, within a week."""
    padded = np.pad(values.astype(np.float32), ((0, 0), (7, 7)))
    return np.asarray(sum(padded[:, 7 + shift :][:, : values.shape[1]] for shift in range(first, stop)))


def _range_and_middle(weeks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lowest, the median and the highest of [histories, up to 4 weeks, steps], without sorting."""
    lowest, highest = np.fmin.reduce(weeks, axis=1), np.fmax.reduce(weeks, axis=1)
    inner = (~np.isnan(weeks)).sum(axis=1, dtype=np.float32) - 2
    middle = (np.nansum(weeks, axis=1) - lowest - highest) / np.maximum(inner, 1)
    return lowest, np.where(inner > 0, middle, (lowest + highest) / 2), highest
