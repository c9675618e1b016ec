"""The unit of a table's load, or else whether it is energy or power."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.units import parse_unit
from metercast.datamodules.readers.applying.resampling import unit_question
from metercast.datamodules.readers.applying.spacing import long_blocks
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.numbers import MISSING, UNIT_SUFFIX
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.sniffing.sample import Sample
from metercast.datamodules.readers.table import Table


def with_unit(table: Table, plan: TablePlan, earlier: TablePlan) -> TablePlan:
    """Find what a column of units says, or else the header, the channels, the cells or the titles."""
    loads, source = plan.having("load") or plan.having("day_column")[:1], table.source
    suffixes = (re.search(rf"\d{UNIT_SUFFIX}", cell.lower()) for cell in table.sample(loads[0]))
    # "12 kW" in a title is a rating, not the unit of the readings.
    titled = {headers.unit_in(re.sub(r"\d\s*[kMG]?Wh?p?\b", "", title)) for title in table.titles} - {None}
    statements = (
        {name: _commonest_unit(table, plan, name) or headers.unit_in(table.heading(name)) for name in loads},
        {label: headers.unit_in(label) for label in plan.signs},
        {suffix[1]: headers.unit_in(suffix[1].upper()) for suffix in suffixes if suffix},
        {loads[0]: titled.pop() if len(titled) == 1 else None},
    )
    stated = next((found for found in statements if any(found.values())), {})
    units = sorted(set(filter(None, stated.values())))
    if len(units) > 1 and (not plan.unit or plan.channels):
        setting = "channels" if plan.channels else "load_columns"
        alike = {unit: [name for name in stated if stated[name] == unit] for unit in units}
        raise Question(
            f"The load in {source.path} is in different units ({list_names(units)}).",
            [Candidate.giving(f"what is in {unit}", **{setting: names}) for unit, names in alike.items()],
        )
    if plan.unit and (others := list_names(unit for unit in units if unit != plan.unit)):
        text = "The header of {name} says {others}, but {data.unit} is {unit}. No value was converted."
        source.note("unit_overruled", Message(text, name=source.name, others=others, unit=plan.unit))
    # Rows that state their unit are converted to the plan's. Any other statement is the truth about the file.
    is_converted = plan.file_unit and plan.having("unit")
    return (
        plan
        if is_converted
        else replace(plan, file_unit=min(units, default=plan.file_unit or earlier.file_unit))
    )


def _commonest_unit(table: Table, plan: TablePlan, load: str) -> str | None:
    if not (column := table.beside(load, plan.having("unit")) if plan.having("unit") else None):
        return None
    labels, channel = table.labels(column), plan.column("channel")
    counts = (labels[table.labels(channel).isin(list(plan.signs))] if channel else labels).value_counts()
    counts = counts[(counts > 0) & ~counts.index.astype(str).str.lower().isin(MISSING)]
    return (headers.unit_in(counts.idxmax()) or parse_unit(counts.idxmax())) if len(counts) else None


def with_measure(sample: Sample, plan: TablePlan) -> TablePlan:
    """Tell energy from power where no unit does: by totals, states, a change of step, or the name."""
    if plan.unit or plan.file_unit or plan.measure:
        return plan
    if plan.cumulative is True or plan.states:
        return replace(plan, measure="energy" if plan.cumulative else "power")
    names = [*plan.signs, *plan.having("load")]
    by_name = [
        kind
        for kind, words in MEASURES.items()
        if names and all(headers.mentions(name, words) for name in names[:50])
    ]
    changes = [change for row in sample.rows_of(plan) for change in _levels_around_a_change(sample, row)]
    if not changes:
        return replace(plan, measure=by_name[0]) if len(by_name) == 1 else plan
    # Energy per interval grows with the interval's length, and power does not.
    growth = np.median([known for known in changes if np.isfinite(known)] or [np.nan])
    if abs(growth - 1) < 0.3 or abs(growth) < 0.3:
        return replace(plan, measure="energy" if growth > 0.5 else "power")
    if len(by_name) == 1:
        return replace(plan, measure=by_name[0])
    raise unit_question()


MEASURES: dict[Literal["energy", "power"], str] = {"energy": vocabulary.ENERGY, "power": vocabulary.POWER}


def _levels_around_a_change(sample: Sample, row: int) -> list[float]:
    """Return how a series' level grows with its intervals' length: 1 in proportion, and 0 not at all."""
    values, grid, growths = sample.parts.load[row], sample.parts.grid, []
    for blocks in long_blocks(values, grid):
        fine = np.setdiff1d(np.flatnonzero(~np.isnan(values)), blocks)
        if len(fine) < grid.steps_per_day:
            growths.append(np.nan)
            continue
        # The week on each side of the change.
        is_later = fine.mean() > blocks.mean()
        week = grid.steps_per_week
        coarse = blocks[-week // blocks.shape[1] :] if is_later else blocks[: week // blocks.shape[1]]
        levels = (
            np.nanmean(np.abs(values[coarse])),
            np.mean(np.abs(values[fine[:week] if is_later else fine[-week:]])),
        )
        growths.append(
            float(np.log(levels[0] / levels[1]) / np.log(blocks.shape[1])) if min(levels) > 0 else np.nan
        )
    return growths
