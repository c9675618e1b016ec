"""A few of a table's series, read by the plan so far. The evidence from values comes from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from metercast.datamodules.readers.applying.gridding import has_values
from metercast.datamodules.readers.applying.parts import Parts, grid_parts
from metercast.datamodules.readers.applying.rows import Readings, key_labels, read_rows
from metercast.datamodules.readers.parsing.stamps import Stamps
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.table import Table

MOST_PARTS = 16
"""More series than these are a fleet, not what one meter measures."""
FIRST_TIMES = 60


@dataclass(frozen=True)
class Sample:
    table: Table
    """The whole table."""
    readings: Readings

    @classmethod
    def of(cls, table: Table, stamps: Stamps, plan: TablePlan) -> Self:
        """Take a fleet's first meters, and any others that begin as running totals do."""
        plan = plan.assigning("unused", plan.having("covariate"))
        plan = replace(plan, covariate_channels=None, file_unit=None, cumulative=None)
        loads, meter = plan.having("load"), plan.column("meter")
        is_wide = len(loads) > MOST_PARTS and not plan.channels
        is_long = bool(meter) and len(key_labels(table, plan, str(meter)).categories) > MOST_PARTS
        sampled = table.silent()  # What reading has to report is reported when the whole table is read.
        if is_wide or is_long:
            rising = _rising(sampled, stamps, plan)
        if is_wide:
            plan = plan.assigning("unused", set(loads[MOST_PARTS:]) - set(rising.columns[rising.any()]))
        elif is_long:
            labels = key_labels(table, plan, str(meter))
            is_taken = labels.categories.isin(rising.index[rising.any(axis=1)]) | (
                np.arange(len(labels.categories)) <= MOST_PARTS
            )
            rows = np.flatnonzero(is_taken[labels.codes])
            sampled, stamps = sampled.only(rows), stamps.take(rows)
        return cls(table, read_rows(sampled, stamps, plan, strict=False))

    def read_with(self, **changes: Any) -> Self:
        """Return the sample with changes to what its plan says of time."""
        return replace(self, readings=replace(self.readings, plan=replace(self.readings.plan, **changes)))

    @cached_property
    def is_empty(self) -> bool:
        return not has_values(self.readings.values).any()

    @cached_property
    def parts(self) -> Parts:
        return grid_parts(self.readings)

    def rows_of(self, plan: TablePlan) -> list[int]:
        """Return the rows of `parts` that a later plan still reads."""
        wanted = {*plan.signs} or {*plan.having("load")}
        if self.is_empty:
            return []
        is_labelled = self.readings.plan.column("channel") and not plan.channels
        return [
            row
            for row, name in enumerate(self.parts.names)
            if is_labelled or not wanted or not wanted.isdisjoint(name)
        ]


def _rising(table: Table, stamps: Stamps, plan: TablePlan) -> pd.DataFrame:
    """Flag the [meters, columns] whose values hardly ever fall at the table's first times."""
    rows = np.flatnonzero(stamps.codes < FIRST_TIMES)
    head = read_rows(table.only(rows), stamps.take(rows), plan, strict=False)
    order = np.lexsort((head.stamps.times.asi8, head.series))
    changes, series = np.diff(head.values[order], axis=0), head.series[order]
    changes[np.diff(series) != 0] = np.nan
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    rises, falls = (
        np.add.reduceat(np.pad(test, ((0, 1), (0, 0))), starts, dtype=int)
        for test in (changes > 0, changes < 0)
    )
    meters = [
        head.names[number][0].partition("/")[0] if plan.having("meter")[1:] else head.names[number][0]
        for number in series[starts]
    ]
    return pd.DataFrame(rises > 5 * falls, meters, head.columns)
