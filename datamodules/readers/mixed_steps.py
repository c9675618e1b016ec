"""Meters or periods with longer intervals than the rest of their file."""

import numpy as np
import pandas as pd

from datamodules.timegrid import HOUR, TimeGrid

SHORTEST_STRETCH = 12 * HOUR


def spread_long_intervals(load: np.ndarray, grid: TimeGrid, energy: bool) -> pd.Timedelta:
    """Spread such readings of [series, steps], in place, over the steps that they cover.

    Returns the longest interval, at which the data are exact again. Only parts of an hour are recognised.
    """
    per_hour, longest = HOUR // grid.resolution, 1
    factors = [factor for factor in range(2, per_hour + 1) if per_hour % factor == 0]
    if not factors or HOUR % grid.resolution:
        return grid.resolution
    clock = grid.clock(np.arange(1))[0]
    lead = (clock - clock.floor("h")) // grid.resolution
    for row in load:
        if not np.isnan(row).any():
            continue
        hours = np.pad(row, (lead, -(lead + len(row)) % per_hour), constant_values=np.nan)
        for factor in reversed(factors):
            blocks = hours.reshape(-1, factor)
            counts = np.count_nonzero(~np.isnan(blocks), axis=1)
            if (long := _stretches(counts, SHORTEST_STRETCH // (factor * grid.resolution))).any():
                blocks[long] = np.nansum(blocks[long], axis=1, keepdims=True) / (factor if energy else 1)
                longest = int(np.lcm(longest, factor))
        row[:] = hours[lead : lead + len(row)]
    return longest * grid.resolution


def _stretches(counts: np.ndarray, shortest: int) -> np.ndarray:
    """Blocks with a single reading, in stretches where nearly every block has one and none has more."""
    stretch = np.cumsum(counts > 1)
    single = counts == 1
    in_a_row = single & np.append(single[1:], False)
    return single & (np.bincount(stretch, weights=in_a_row)[stretch] >= shortest - 1)
