"""Brief dips below zero in a meter that does not export, as when its load is a difference of two sensors."""

import numpy as np

LONGEST_DIP = 3
"""A meter that has been negative for more readings in a row exports, and none of its readings is a dip."""
DEEP, NEAR_ZERO = 0.5, 0.2
"""Shares of the meter's mean load."""
MOST_NEAR_ZERO = 0.01
"""A shallow dip counts only if no larger share of the meter's readings has been near zero."""
HABITUAL_DAYS = 3
"""A dip at the same time on so many of the last seven days is real, such as a battery's discharge."""


def find_dips(load: np.ndarray, day: int) -> np.ndarray:
    """Return the steps of one meter's dips. Only its first week is judged with hindsight."""
    steps = np.flatnonzero(~np.isnan(load))
    values = load[steps].astype(np.float64)
    is_negative, order = values < 0, np.arange(len(values))
    in_a_row = order - np.maximum.accumulate(np.where(is_negative, -1, order))
    # The last reading that may speak about each: itself, or the last of the first week.
    known = np.maximum(order, min(7 * day, len(values)) - 1)[is_negative]
    has_exported = np.maximum.accumulate(in_a_row > LONGEST_DIP)[known]
    if has_exported.all():
        return steps[:0]
    consuming = np.maximum((~is_negative).cumsum(), 1)
    mean = np.where(is_negative, 0, values).cumsum() / consuming
    near_zero = (~is_negative & (values <= NEAR_ZERO * mean)).cumsum()
    is_apart = (values[is_negative] < -DEEP * mean[known]) | (
        near_zero[known] <= MOST_NEAR_ZERO * consuming[known]
    )
    earlier = steps[is_negative, None] - day * np.arange(1, 8)
    is_habit = ((load[earlier.clip(0)] < 0) & (earlier >= 0)).sum(axis=1) >= HABITUAL_DAYS
    return np.asarray(steps[is_negative][is_apart & ~has_exported & ~is_habit & (mean[known] > 0)])
