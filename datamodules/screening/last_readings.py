"""Odd last readings: a partial interval, a catch-up after a gap, or one charging session.

Models lean on the last reading. One that has leapt as the meter never does at that time of day says little
about the next day, so the expected reading takes its place.
"""

import numpy as np

from metercast.datamodules.screening.quantiles import quantiles

REFERENCE_DAYS, FEWEST_REFERENCE_DAYS = 28, 7
LONGEST_HOURS = 3
EXTREME = 0.04
"""The usual changes at a time of day range from this quantile to its opposite."""
RANGES_BEYOND = 0.75
"""An odd change lies so many of those ranges outside of them."""
LEAST_SHARE = 0.2
"""An odd reading is off by at least this share of the meter's usual load at that time."""
LEAST_RATIO = 1.5
"""An odd reading is replaced if it is off by this factor. A smaller leap is as often real, and lasts."""


def tail_steps(day: int) -> int:
    """Return how many last steps are read: the most that can be odd, and one before them."""
    return max(1, LONGEST_HOURS * day // 24) + 1


def replacements(tails: np.ndarray) -> np.ndarray:
    """Return those `expected_readings` that take the place of the odd ones."""
    expected = expected_readings(tails)
    last, guess = tails[:, 0, -1:], expected[:, -1:]
    is_far = np.abs(last - guess) > (1 - 1 / LEAST_RATIO) * np.maximum(np.abs(last), np.abs(guess))
    # Several odd readings in a row may be a session. A fall of that length is real, or a dead meter.
    is_session = last - guess > np.abs(guess)
    return np.where(np.where(np.isnan(expected[:, -2:-1]), is_far, is_session), expected, np.nan)


def expected_readings(tails: np.ndarray) -> np.ndarray:
    """Return [windows, tail steps]: what was expected in place of each odd reading, and NaN for the others.

    `tails` is [windows, 1 + REFERENCE_DAYS, tail steps]: the last steps, and the same on each day before.
    """
    expected = np.full_like(tails[:, 0], np.nan)
    # Most windows are let off cheaply: an odd reading differs from both yesterday's and last week's.
    last = tails[:, 0, -1:]
    is_near = np.abs(last - tails[:, [1, 7], -1]) <= LEAST_SHARE / 2 * np.abs(last)
    some = np.flatnonzero(~is_near.all(axis=1) & ~np.isnan(last[:, 0]))
    now, past = tails[some, 0], tails[some, 1:].swapaxes(1, 2)
    (usual,) = quantiles(past[..., 6::7], 0.5)
    known = np.where(np.isnan(now), usual, now)
    least = LEAST_SHARE * quantiles(np.abs(past[:, -1]), 0.5)[0]
    has_reference = np.count_nonzero(~np.isnan(past[:, -1]), axis=1) >= FEWEST_REFERENCE_DAYS
    for anchor in reversed(range(now.shape[1] - 1)):
        # The load has leapt right after the anchor, and has not come back.
        at = np.flatnonzero(has_reference & (np.abs(known[:, anchor + 1] - known[:, anchor]) > least / 2))
        for step in {anchor + 1, now.shape[1] - 1}:
            low, high = quantiles(past[at, step] - past[at, anchor], EXTREME, 1 - EXTREME)
            change, margin = now[at, step] - known[at, anchor], RANGES_BEYOND * (high - low)
            at = at[(change < low - margin) | (change > high + margin)]
        guess = known[at, anchor, None] + usual[at] - usual[at, anchor, None]
        guess = np.maximum(guess, np.fmin.reduce(past[at], axis=-1))
        off = np.abs(now[at, -1] - guess[:, -1])
        # A leap back to the usual load shows that the readings before it were the odd ones.
        is_return = 3 * np.abs(now[at, -1] - usual[at, -1]) < np.abs(guess[:, -1] - usual[at, -1])
        is_odd = (off > least[at]) & ~is_return
        expected[some[at[is_odd]], anchor + 1 :] = (guess + 0 * now[at])[is_odd, anchor + 1 :]
    return expected
