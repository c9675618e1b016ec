"""The rows of a covariate file with an `issued` column, on the load's steps."""

import numpy as np
import pandas as pd

from datamodules.issued import IssuedValues
from datamodules.readers.conventions import Conventions
from datamodules.readers.gridding import Placed, merge_duplicates
from datamodules.readers.local_time import localise_plainly, written_zone
from datamodules.readers.spacing import refuse_strays
from datamodules.readers.stamps import Stamps
from datamodules.timegrid import TimeGrid


def issued_values(
    placed: Placed, target: TimeGrid, conventions: Conventions, repairs: list[str]
) -> list[IssuedValues]:
    """For each column: averaged where finer than the load, and held where coarser."""
    readings, grid = placed.readings, placed.grid
    assert readings.issued is not None
    refuse_strays(readings.with_stamps(readings.issued), np.arange(len(readings.lines)))
    zone = written_zone(readings.issued, conventions, pd.Timedelta(0))
    zone = zone or written_zone(readings.stamps, conventions, pd.Timedelta(0))
    issue, issue_times = pd.factorize(_on_timeline(_aware(readings.issued, zone), target), sort=True)

    length = int(placed.steps.max()) + 1
    cells, values = merge_duplicates(
        placed, (issue * len(readings.names) + readings.series) * length + placed.steps, repairs
    )
    issue, rest = np.divmod(cells, len(readings.names) * length)
    row, own_step = np.divmod(rest, length)
    starts, ends = (_on_timeline(grid.times(own_step + shift), target) - target.start for shift in (0, 1))
    if grid.resolution < target.resolution:
        first, counts = np.asarray(starts // target.resolution), np.ones(len(starts), np.int64)
    else:
        first = np.asarray(-(-starts // target.resolution))
        counts = np.maximum(np.asarray(-(-ends // target.resolution)) - first, 0)
    each = np.repeat(np.arange(len(first)), counts)
    step = first[each] + np.arange(len(each)) - np.repeat(np.cumsum(counts) - counts, counts)

    means = pd.DataFrame(values[each]).groupby([row[each], step, issue[each]]).mean()
    row, step, issue = (means.index.get_level_values(level).to_numpy() for level in range(3))
    made = np.asarray((issue_times - target.start) // target.resolution)[issue]
    if late := int((made > step).sum()):
        repairs.append(
            f"Values in {readings.origin.name} that were issued after their time, and are not used: {late:,}."
        )
    return [IssuedValues.of(row, step, made, means[column].to_numpy()) for column in means]


def _aware(stamps: Stamps, zone: str | None) -> pd.DatetimeIndex:
    if stamps.times.tz is not None or zone is None:
        return stamps.times
    return localise_plainly(stamps.times, zone).tz_localize("UTC").tz_convert(zone)


def _on_timeline(times: pd.DatetimeIndex, grid: TimeGrid) -> pd.DatetimeIndex:
    """In UTC where the grid has a zone, and else on the clock."""
    if grid.timezone is None:
        return times.tz_localize(None)
    return localise_plainly(times, grid.timezone) if times.tz is None else times.tz_convert(None)
