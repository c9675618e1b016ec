"""The past load of a meter or a group, for pictures and explanations."""

from collections.abc import Sequence

import numpy as np

from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Panel, rows_of, take_steps

LEAST_READ_SHARE = 0.8


def total_load(panel: Panel, members: Sequence[str], steps: range) -> np.ndarray:
    """Add the meters' readings up. An earlier week fills their gaps, as long as most have a reading."""
    rows, week = rows_of(members, panel.series), panel.grid.steps_per_week
    rows, (total, read, present) = rows[rows >= 0], np.zeros((3, len(steps)))
    for chunk in row_chunks(len(rows), panel.steps):
        load = take_steps(panel.load[rows[chunk]], steps.start - week, steps.stop)
        read += np.count_nonzero(~np.isnan(load[:, week:]), axis=0)
        filled = fill_from_past(load, week)[:, week:]
        present += np.count_nonzero(~np.isnan(filled), axis=0)
        total += np.nansum(filled, axis=0)
    return np.where(read > LEAST_READ_SHARE * present, total, np.nan)
