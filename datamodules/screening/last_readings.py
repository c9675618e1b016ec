"""Odd last readings: a partial interval, a catch-up after a gap, or one charging session.

Models lean on the last reading. One that has leapt as the meter never does at that time of day says little
about the next day, so the expected reading takes its place.
"""

from dataclasses import dataclass

import numpy as np

from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.screening.quantiles import quantiles

REFERENCE_DAYS, FEWEST_REFERENCE_DAYS = 28, 7
LONGEST_HOURS = 3
EXTREME, TAIL = 0.04, 0.2
"""The usual changes at a time of day range between the extreme quantiles. The tails lie inside those."""
TAILS_BEYOND, LEAST_RANGES, MOST_RANGES = 6, 0.3, 0.75
"""An odd change lies so many tails outside that range, a margin that is kept within these shares of it."""
LEAST_SHARE = 0.2
"""An odd reading is off by at least this share of the meter's usual load at that time."""
LEAST_RATIO = 1.4
"""An odd reading is replaced if it is off by this factor. A smaller leap is as often real, and lasts."""


def tail_steps(day: int) -> int:
    """Return how many last steps are read: the most that can be odd, and one before them."""
    return max(1, LONGEST_HOURS * day // 24) + 1


@dataclass(frozen=True)
class OddReadings:
    expected: np.ndarray
    """[windows, tail steps]: what was expected in place of each odd reading, and NaN for the others."""
    is_replaced: np.ndarray

    @property
    def replacements(self) -> np.ndarray:
        return np.where(self.is_replaced, self.expected, np.nan)


def find_odd_readings(tails: np.ndarray) -> OddReadings:
    """`tails` is [windows, 1 + REFERENCE_DAYS, tail steps]: the last steps, and the same on earlier days."""
    lone, mended = _lone_readings(tails), tails.copy()
    is_lone = ~np.isnan(lone)
    mended[:, 0][is_lone] = lone[is_lone]  # Or the return from a lone reading would look like a leap.
    leaps = _leaps(mended)
    last, guess = tails[:, 0, -1], leaps[:, -1]
    # Several odd readings in a row may be a session. A fall of that length is real, or a dead meter.
    is_far = np.where(np.isnan(leaps[:, -2]), _is_far(last, guess), last - guess > np.abs(guess))
    is_leap = ~np.isnan(leaps)
    return OddReadings(np.where(is_leap, leaps, lone), np.where(is_leap, is_far[:, None], is_lone))


def _lone_readings(tails: np.ndarray) -> np.ndarray:
    """Return the mean of its neighbours for each odd reading after which the load is back, and else NaN."""
    now, expected = tails[:, 0], np.full_like(tails[:, 0], np.nan)
    middle = (now[:, :-2] + now[:, 2:]) / 2
    off = now[:, 1:-1] - middle
    is_lone = _is_far(now[:, 1:-1], middle) & (2 * np.abs(now[:, :-2] - now[:, 2:]) < np.abs(off))
    at, step = np.nonzero(is_lone)
    earlier = tails[at, 1:, step + 1] - (tails[at, 1:, step] + tails[at, 1:, step + 2]) / 2
    # On a ramp, a sound reading before a partial one stands out too, but it is nearer to the usual load.
    (usual,) = quantiles(tails[at, 7::7, step + 1], 0.5)
    is_sound = np.abs(now[at, step + 1] - usual) < np.abs(middle[at, step] - usual)
    at, step = np.stack([at, step])[:, _is_unheard_of(off[at, step], earlier) & ~is_sound]
    expected[at, step + 1] = middle[at, step]
    return expected


def _leaps(tails: np.ndarray) -> np.ndarray:
    """Return what was expected in place of the readings since a leap that has lasted, and else NaN."""
    expected, last = np.full_like(tails[:, 0], np.nan), tails.shape[2] - 1
    # In a gap, as before a catch-up, last week's reading stands in, moved to the level before the gap.
    since_last_week = np.nan_to_num(fill_from_past(tails[:, 0] - tails[:, 7], 1))
    known = np.where(np.isnan(tails[:, 0]), tails[:, 7] + since_last_week, tails[:, 0])
    for anchor in reversed(range(last)):
        # The load has leapt right after the anchor, and has not come back.
        leap = np.abs(tails[:, 0, anchor + 1] - known[:, anchor])
        at = np.flatnonzero(leap > LEAST_SHARE / 2 * np.abs(known[:, anchor]))
        for step in dict.fromkeys((anchor + 1, last)):
            earlier = tails[at, 1:, step] - tails[at, 1:, anchor]
            at = at[_is_unheard_of(tails[at, 0, step] - known[at, anchor], earlier)]
        if not len(at):
            continue
        now, past = tails[at, 0], tails[at, 1:].swapaxes(1, 2)
        (usual,) = quantiles(past[..., 6::7], 0.5)
        guess = np.maximum(known[at, anchor, None] + usual - usual[:, anchor, None], np.fmin.reduce(past, -1))
        is_large = np.abs(now - guess)[:, -1] > LEAST_SHARE * quantiles(np.abs(past[:, -1]), 0.5)[0]
        # A leap back to the usual load shows that the readings before it were the odd ones. A fall may also
        # be a partial reading on a hot day, unless it comes from a height that no recent day had.
        is_return = (3 * np.abs(now - usual) < np.abs(guess - usual))[:, -1]
        is_return &= ((now > guess) | (guess > (1 + LEAST_SHARE) * np.fmax.reduce(past, -1)))[:, -1]
        is_odd = is_large & ~is_return
        expected[at[is_odd], anchor + 1 :] = np.where(np.isnan(now), np.nan, guess)[is_odd, anchor + 1 :]
    return expected


def _is_far(readings: np.ndarray, expected: np.ndarray) -> np.ndarray:
    larger = np.maximum(np.abs(readings), np.abs(expected))
    return np.asarray(np.abs(readings - expected) > (1 - 1 / LEAST_RATIO) * larger)


def _is_unheard_of(change: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Tell for each change whether it lies far outside its [windows, days] of earlier ones."""
    low, lower, higher, high = quantiles(earlier, EXTREME, TAIL, 1 - TAIL, 1 - EXTREME)
    # On a morning's ramp the changes are far apart for workdays and days off, but close within each kind.
    below, above = np.clip(
        TAILS_BEYOND * np.stack([lower - low, high - higher]),
        LEAST_RANGES * (high - low),
        MOST_RANGES * (high - low),
    )
    has_reference = np.count_nonzero(~np.isnan(earlier), axis=1) >= FEWEST_REFERENCE_DAYS
    return np.asarray(((change < low - below) | (change > high + above)) & has_reference)
