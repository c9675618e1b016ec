"""Which of the candidates are load, by their values, and whether they are meters or the parts of one."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.readers.applying.totals import differences
from metercast.datamodules.readers.conventions import Side
from metercast.datamodules.readers.parsing import headers
from metercast.datamodules.readers.parsing.numbers import is_numeric
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.sniffing.load import evidence
from metercast.datamodules.readers.sniffing.load.candidates import headings_of
from metercast.datamodules.readers.sniffing.load.choice import FEW_PARTS, LoadChoice
from metercast.datamodules.readers.sniffing.sample import MOST_PARTS, Sample
from metercast.datamodules.readers.sniffing.totals import is_running_total
from metercast.datamodules.readers.table import Table
from metercast.datamodules.settings import SourceSettings

PLAIN_TIMES = "index level0 when at t x hour year"
"""Further names of a time column that show a header in English."""


def with_choice(
    sample: Sample, plan: TablePlan, settings: SourceSettings, meters: Collection[str]
) -> tuple[TablePlan, Side | None]:
    """Return the plan with the candidates that are load, and the stamps' side if a register shows it."""
    table, key, loads = sample.table, plan.column("channel"), plan.having("load")
    parts, side = list(plan.signs) if key else loads, None
    is_given = (
        settings.channels
        or settings.is_forecast
        or (settings.load_columns and not key)
        or len(parts) > MOST_PARTS
    )
    if len(parts) > 1 and not is_given and not sample.is_empty:
        values, totals = part_values(sample, parts)
        choice = LoadChoice(
            values, headings_of(table, plan, parts, bool(key)), totals, *_circumstances(sample, plan, parts)
        )
        choice.run(sure=[name for name in parts if name in meters])
        if choice.open_question:
            raise _question(table, plan, choice)
        plan, side = _chosen(table, plan, choice), choice.side
    elif len(parts) > MOST_PARTS and key and not settings.channels:
        plan = _as_meters(plan, parts)
    elif len(parts) == 1 and not settings.channels and not settings.series_column:
        _ask_about_meters(sample, plan, meters)
    if not plan.channels and plan.having("load")[1:]:
        _ask_about_columns(sample, plan, bool(settings.load_columns))
    _note_unused(table, plan)
    return plan, side


def part_values(sample: Sample, parts: list[str], by_meter: bool = False) -> tuple[pd.DataFrame, list[str]]:
    """Return a column for each part, with the meters below each other, and which were running totals."""
    grid, steps, rows, totals = sample.parts.grid, sample.parts.load.shape[1], {}, []
    for (meter, part), row in zip(sample.parts.names, sample.parts.load, strict=True):
        meter, part = ("", meter) if by_meter else (meter, part)
        if is_running_total(row, grid):
            totals.append(part)
            row = differences(row, grid, at_ends=False, restarts=False)[0]
        rows[meter, part] = row
    meters, absent = list(dict.fromkeys(meter for meter, _ in rows)), np.full(steps, np.nan)
    columns = {part: np.concatenate([rows.get((meter, part), absent) for meter in meters]) for part in parts}
    return pd.DataFrame(columns, grid.clock(np.tile(np.arange(steps), len(meters)))), totals


def _meter_count(sample: Sample) -> int:
    return len({meter for meter, _ in sample.readings.names if meter})


def _circumstances(sample: Sample, plan: TablePlan, parts: list[str]) -> tuple[list[str], int, bool]:
    """Return the table's other quantities, its number of meters, and whether its language is unknown."""
    table, key = sample.table, plan.column("channel")
    others = (
        plan.unused_channels if key else [name for name in plan.having("open") if is_numeric(table, name)]
    )
    times = plan.having("time", "year", "clock")
    is_known = not times or any(
        headers.is_time(name) or headers.is_just(name, PLAIN_TIMES) or not name.replace(" ", "").isalpha()
        for name in times
    )
    return [*(others or ()), *plan.having("covariate")], _meter_count(sample), not is_known


def _chosen(table: Table, plan: TablePlan, choice: LoadChoice) -> TablePlan:
    if choice.reasons:
        reasons = "; ".join(f"{name} {reason}" for name, reason in list(choice.reasons.items())[:5])
        table.source.note(
            "load_chosen",
            f"Took {list_names(choice.kept, 5)} in {table.source.name} for the load: {reasons}.",
        )
    if choice.totals and not plan.having("unit"):  # A register may have its unit from the usage beside it.
        plan = replace(plan, file_unit=plan.file_unit or headers.unit_in(choice.headings[choice.kept[0]]))
    if not plan.column("channel"):
        plan = plan.assigning("unused", choice.reasons).assigning("empty", choice.empty)
        return replace(plan, channels=choice.kept if choice.is_sum else None)
    # An empty channel is not listed, so that it is noticed as new once it has values.
    unused = [*(plan.unused_channels or ()), *(name for name in choice.reasons if name not in choice.empty)]
    plan = replace(plan, channels=choice.kept, unused_channels=unused)
    return (
        plan
        if choice.is_sum or len(choice.kept) == 1
        else _as_meters(plan, choice.kept, choice.meters, choice.empty)
    )


def _as_meters(plan: TablePlan, labels: list[str], meters: int = 2, empty: Collection[str] = ()) -> TablePlan:
    """Make the channel column a column of meters. A name that all of them share is no part of theirs."""
    key, others = plan.column("channel"), [*(plan.unused_channels or ()), *empty]
    if plan.covariate_channels:
        raise InputError(
            f"The rows of {list_names(plan.covariate_channels)} stand among those of several meters. "
            "Give them a column or a file of their own."
        )
    plan = plan.assigning("unused", plan.having("meter") if meters < 2 else ()).assigning("meter", [key])
    where = [*(plan.where or ()), *(f"{key}!={label}" for label in others)]
    return replace(plan, channels=None, unused_channels=None, where=where or None)


def _question(table: Table, plan: TablePlan, choice: LoadChoice) -> Question:
    key, kept = plan.column("channel"), choice.kept
    sums = [choice.registers] * (0 < len(choice.registers) < len(kept))
    options = [Candidate.giving(f"the sum of {list_names(parts)}", channels=parts) for parts in (*sums, kept)]
    options += [
        Candidate.giving(f"only {name}", **{"channels" if key else "load_columns": [name]})
        for name in kept[: 2 * FEW_PARTS]
    ]
    if key:
        is_all = len(kept) == len(table.labels(key).categories)
        where = {} if is_all else {"where": [*(plan.where or ()), *(f"{key}={label}" for label in kept)]}
        options.insert(0, Candidate.giving("each is a meter", series_column=key, **where))
    elif choice.meters < 2:
        options.insert(0, Candidate.giving("each is a meter", load_columns=kept))
    return Question(f"In {table.source.path}, {list_names(kept, 8)} {choice.open_question}.", options)


def _ask_about_columns(sample: Sample, plan: TablePlan, are_given: bool) -> None:
    """Ask where several columns of load cannot simply be a meter each."""
    table, loads = sample.table, plan.having("load")
    single = [Candidate.giving(f"only {name}", load_columns=[name]) for name in loads[:FEW_PARTS]]
    if _meter_count(sample) > 1:
        reason = f"{table.source.path} names its meters in '{plan.column('meter')}', so each has one load."
        raise Question(reason, [*single, Candidate.giving("the sum of all", channels=loads)])
    if not are_given and (doubled := [table.namesakes[name] for name in loads if name in table.namesakes]):
        reason = f"{table.source.path} has several columns named {doubled[0]}. Later ones get their position."
        raise Question(reason, [Candidate.giving("each is a meter", load_columns=loads), *single])


def _ask_about_meters(sample: Sample, plan: TablePlan, known: Collection[str]) -> None:
    """Ask where the few meters that a column names behave as one."""
    meters = list(dict.fromkeys(meter for meter, _ in sample.readings.names))
    if (
        len(plan.having("meter")) != 1
        or plan.column("channel")
        or not 1 < len(meters) <= FEW_PARTS
        or sample.is_empty
        or set(meters) & set(known)
    ):
        return
    values, key = part_values(sample, meters, by_meter=True)[0], str(plan.column("meter"))
    if (is_replaced := evidence.follow_each_other(values)) or evidence.find_registers(values) == meters:
        how = (
            "follow each other, as when a meter is replaced"
            if is_replaced
            else "take turns, as the registers of one meter do"
        )
        options = [
            Candidate.giving("each is a meter", series_column=key),
            Candidate.giving("they are one meter", channels=meters),
        ]
        raise Question(f"In {sample.table.source.path}, {list_names(meters)} {how}.", options)


def _note_unused(table: Table, plan: TablePlan) -> None:
    if unused := plan.having("open"):
        text = (
            "Left out columns that do not look like load: {names}. To use one, list it in "
            "{data.load_columns}, {data.past_covariates} or {data.future_covariates}."
        )
        table.source.note("columns_unused", Message(text, names=list_names(unused, 30)))
    if plan.unused_channels:
        text = "Read the channel {read}, and left out {unused}. {data.channels} names those to add up."
        table.source.note(
            "channels_unused",
            Message(text, read=list_names(plan.signs), unused=list_names(plan.unused_channels, 30)),
        )


def with_alternating(sample: Sample, plan: TablePlan) -> TablePlan:
    """Find the channels of a sum that leave their cell empty, or have no row, while another counts."""
    if len(parts := list(plan.signs)) < 2 or sample.is_empty:
        return plan
    values = part_values(sample, parts, by_meter=not set(parts) & {part for _, part in sample.parts.names})[0]
    # A column that is always empty is a register that is not in use, but a channel's empty rows are late.
    idle = [] if plan.column("channel") else list(values.columns[values.count() == 0])
    found = {
        *evidence.find_alternating(values),
        *(plan.alternating or ()),
        *(parts if idle and len(parts) - len(idle) == 1 else idle),
    }
    return replace(plan, alternating=[name for name in parts if name in found] or None)
