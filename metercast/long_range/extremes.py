"""Each day's lowest and highest load, which are forecast as series of their own.

They do not move with the day's mean. Sunshine lowers a net load's mean but not its evening peak, and a home's
base load stays when its use doubles. A curve plus another day's errors would overshoot both.
"""

import numpy as np

LEAST_OBSERVED = 0.8
"""A day's extremes count if it has this share of the readings that the meter's days usually have."""


def daily_extremes(load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest of [days, steps of a day], each as [days, 1]."""
    readings = np.isfinite(load).sum(axis=1, keepdims=True)
    return range_of_days(
        np.where(readings >= LEAST_OBSERVED * np.median(readings[readings > 0]), load, np.nan)
    )


def stretched(paths: np.ndarray, lowest: np.ndarray | None, highest: np.ndarray | None) -> np.ndarray:
    """Make each day of [paths, days, steps of a day] span these extremes, or its own in place of None.

    The steps keep their order, and those between the extremes bend to keep the day's energy where they can.
    """
    own_low, own_high = range_of_days(paths)
    high = own_high if highest is None else highest
    low = np.minimum(own_low if lowest is None else lowest, high)
    position = np.divide(paths - own_low, own_high - own_low, out=0 * paths + 0.5, where=own_high > own_low)
    straight, bend = low + (high - low) * position, (high - low) * position * (1 - position)
    missing, room = (np.nansum(values, axis=-1, keepdims=True) for values in (paths - straight, bend))
    return np.asarray(straight + bend * np.nan_to_num(missing / room).clip(-1, 1))


def range_of_days(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest of each day's steps that have a value."""
    return np.fmin.reduce(values, axis=-1, keepdims=True), np.fmax.reduce(values, axis=-1, keepdims=True)
