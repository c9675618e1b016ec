"""Which columns or channels are load, and whether they are meters or the parts of one.

`with_candidates` goes by flags and names, and `with_choice` then goes by the candidates' values.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.names import find_names
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.readers.applying.totals import differences
from metercast.datamodules.readers.conventions import Side
from metercast.datamodules.readers.parsing import headers
from metercast.datamodules.readers.parsing.numbers import holds_codes, is_numeric
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.sniffing import evidence, names
from metercast.datamodules.readers.sniffing.judging import FEW_PARTS, Judge
from metercast.datamodules.readers.sniffing.sample import MOST_PARTS, Sample
from metercast.datamodules.readers.sniffing.totals import is_running_total
from metercast.datamodules.readers.table import NotReadings, Table
from metercast.datamodules.settings import SourceSettings

PLAIN_TIMES = "index level0 when at t x hour year"
"""Further names of a time column that show a header in English."""


def with_candidates(
    table: Table, plan: TablePlan, settings: SourceSettings, meters: Collection[str]
) -> TablePlan:
    """Mark all that may be load: columns get that role, and channels are listed."""
    plan, columns = _with_given_channels(table, plan, settings.channels or [])
    if not plan.having("day_column"):
        given = [name for name in settings.load_columns or () if table.find(name)] or settings.load_columns
        named = [table.column(name, "data.load_columns") for name in given or ()]
        plan = plan.assigning("load", columns or named or _columns_by_name(table, plan, meters))
    if not (key := plan.column("channel")):
        return plan
    labels = table.labels(key).categories.tolist()
    wanted = find_names(settings.named_covariates, labels)
    channels = (
        list(plan.signs)
        if plan.channels and not columns
        else _channels_by_name(table, plan, [label for label in labels if label not in wanted])
    )
    if len(loads := plan.having("load")) > 1 and len(channels) > 1 and not columns:
        headings = _headings(table, plan, loads)
        loads = names.preferred({name: headings[name] for name in names.energy_first(headings)}, (), True)
        plan = plan.assigning("unused", plan.having("load")).assigning("load", loads)
    if len(loads) > 1 and len(channels) > 1:
        reason = f"{table.source.path} has several channels, so one column must hold the load."
        raise Question(reason, [Candidate.giving(name, load_columns=[name]) for name in loads[:MOST_PARTS]])
    if len(loads) > 1 or columns:
        return replace(
            plan.assigning("unused", [key]),
            where=[*(plan.where or ()), *(f"{key}={label}" for label in channels)],
        )
    unused = [label for label in labels if label not in (*channels, *wanted)]
    return replace(
        plan, channels=plan.channels or channels, covariate_channels=wanted or None, unused_channels=unused
    )


def _with_given_channels(table: Table, plan: TablePlan, given: list[str]) -> tuple[TablePlan, list[str]]:
    """Find the user's channels among a key column's labels, or else among the columns, which are returned."""
    if not given:
        return plan, []
    key = plan.column("channel") or next(reversed(plan.having("meter")), None)
    labels, free = table.labels(key).categories.tolist() if key else [], plan.having("open")
    by_case = {label.casefold(): label for label in labels}
    found = {entry: by_case.get(entry.removeprefix("-").casefold()) for entry in given}
    if are_labels := any(found.values()):
        plan = plan.assigning("channel", [key])
    else:
        for entry in given:  # A position, or a word that only one name has, will do.
            partly = [name for name in free if {*headers.words(entry)} <= {*headers.words(name)}]
            found[entry] = table.find(entry.removeprefix("-")) or (partly[0] if len(partly) == 1 else None)
    if absent := [entry.removeprefix("-") for entry, name in found.items() if not name]:
        remedy = suggest(absent[0], labels if are_labels else [*labels, *free])
        problem = Message(
            "{path} has no channel '{name}' ({data.channels}). {remedy}",
            path=table.source.path,
            name=absent[0],
            remedy=remedy,
        )
        if not are_labels:
            raise NotReadings(problem)
        table.source.note("channel_missing", problem, "warning")
    channels = ["-" * entry.startswith("-") + name for entry, name in found.items() if name]
    return replace(plan, channels=channels), [] if are_labels else list(filter(None, found.values()))


def _columns_by_name(table: Table, plan: TablePlan, meters: Collection[str]) -> list[str]:
    def varies_as_load(name: str) -> bool:
        values = pd.to_numeric(pd.Series(table.sample(name)).str.replace(",", "."), errors="coerce")
        return bool(
            values.nunique() > len(values) / 3
            and (values.diff() < 0).mean() > 0.2
            and (values > 0).mean() > 0.9
        )

    numeric = [
        name for name in plan.having("open") if is_numeric(table, name) and not holds_codes(table, name)
    ]
    headings = _headings(table, plan, numeric)
    likely = {*names.may_be_load(headings, varies_as_load), *(() if plan.column("meter") else meters)}
    if not (loads := [name for name in numeric if name in likely]):
        problem = (
            f"{table.source.path} has no column that looks like load among {list_names(table.cells, 8)}."
        )
        remedy = (
            Message(
                " If it is {name}, {say} says so.",
                name=numeric[0],
                say=Setting("data.load_columns", (numeric[0],)),
            )
            if numeric
            else ""
        )
        raise NotReadings(problem + remedy)
    if len(loads) > MOST_PARTS:
        others = [name for name in numeric if name not in likely] + plan.having("covariate")
        named = {
            *names.preferred({name: headings[name] for name in loads}, others, bool(plan.column("meter"))),
            *meters,
        }
        return [name for name in loads if name in named]
    return loads


def _channels_by_name(table: Table, plan: TablePlan, labels: list[str]) -> list[str]:
    headings = _headings(
        table,
        plan,
        [label for label in labels if not names.OTHER_CODE.fullmatch(label) or label.isalpha()],
        True,
    )
    if chosen := names.may_be_load(headings, lambda _: len(labels) > FEW_PARTS):
        return chosen
    problem = f"{table.source.path} has no channel that looks like load among {list_names(labels, 8)}. "
    raise NotReadings(Message.of(problem, Setting("data.channels", tuple(labels[:1])), " reads the first."))


def _headings(table: Table, plan: TablePlan, parts: list[str], are_labels: bool = False) -> dict[str, str]:
    """Return what the header says of each column or label, with the unit that its rows state."""
    columns = plan.having("unit")
    if are_labels:
        units = (
            dict(
                pd.Series(table.labels(columns[0]), table.labels(str(plan.column("channel"))))
                .groupby(level=0, observed=True)
                .first()
            )
            if columns
            else {}
        )
        return {label: f"{label} [{units[label]}]" if units.get(label) else label for label in parts}
    own = {name: table.beside(name, columns) for name in parts} if columns[1:] else {}
    units = {name: max(table.sample(column), key=len, default="") for name, column in own.items() if column}
    return {name: table.heading(name) + f" [{units.get(name)}]" * (name in units) for name in parts}


def with_choice(
    sample: Sample, plan: TablePlan, settings: SourceSettings, meters: Collection[str]
) -> tuple[TablePlan, Side | None]:
    """Return the plan with the candidates that are load, and the stamps' side if a register shows it."""
    table, key, loads = sample.table, plan.column("channel"), plan.having("load")
    parts, side = list(plan.signs) if key else loads, None
    is_given = settings.channels or (settings.load_columns and not key) or len(parts) > MOST_PARTS
    if len(parts) > 1 and not is_given and not sample.is_empty:
        values, totals = part_values(sample, parts)
        judge = Judge(
            values, _headings(table, plan, parts, bool(key)), totals, *_circumstances(sample, plan, parts)
        )
        judge.run(sure=[name for name in parts if name in meters])
        if judge.doubt:
            raise _question(table, plan, judge, sample)
        plan, side = _chosen(table, plan, judge), judge.side
    elif len(parts) > MOST_PARTS and key and not settings.channels:
        plan = _as_meters(plan, parts)
    elif len(parts) == 1 and not settings.channels and not settings.series_column:
        _ask_about_meters(sample, plan, meters)
    if not plan.channels and len(loads := plan.having("load")) > 1:
        if _meter_count(sample) > 1:
            options = [Candidate.giving(name, load_columns=[name]) for name in loads[:FEW_PARTS]]
            reason = (
                f"{table.source.path} names its meters in '{plan.column('meter')}', so each has one load."
            )
            raise Question(reason, [*options, Candidate.giving("the sum of all", channels=loads)])
        if not settings.load_columns and (doubled := [name for name in loads if name in table.namesakes]):
            options = [
                Candidate.giving(f"only column {table.header.index(name) + 1}", load_columns=[name])
                for name in loads[:FEW_PARTS]
            ]
            reason = f"{table.source.path} has several columns named {table.namesakes[doubled[0]]}."
            raise Question(reason, [Candidate.giving("each is a meter", load_columns=loads), *options])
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


def _chosen(table: Table, plan: TablePlan, judge: Judge) -> TablePlan:
    if judge.reasons:
        reasons = "; ".join(f"{name} {reason}" for name, reason in list(judge.reasons.items())[:5])
        table.source.note(
            "load_chosen", f"Took {list_names(judge.kept, 5)} in {table.source.name} for the load: {reasons}."
        )
    if judge.totals and not plan.having("unit"):  # A register may have its unit from the usage beside it.
        plan = replace(plan, file_unit=plan.file_unit or headers.unit_in(judge.headings[judge.kept[0]]))
    if not plan.column("channel"):
        plan = plan.assigning("unused", judge.reasons).assigning("empty", judge.empty)
        return replace(plan, channels=judge.kept if judge.is_sum else None)
    # An empty channel is not listed, so that it is noticed as new once it has values.
    unused = [*(plan.unused_channels or ()), *(name for name in judge.reasons if name not in judge.empty)]
    plan = replace(plan, channels=judge.kept, unused_channels=unused)
    return (
        plan
        if judge.is_sum or len(judge.kept) == 1
        else _as_meters(plan, judge.kept, judge.meters, judge.empty)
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


def _question(table: Table, plan: TablePlan, judge: Judge, sample: Sample) -> Question:
    key, kept = plan.column("channel"), judge.kept
    sums = [judge.registers] * (0 < len(judge.registers) < len(kept))
    options = [Candidate.giving(f"the sum of {list_names(parts)}", channels=parts) for parts in (*sums, kept)]
    options += [
        Candidate.giving(f"only {name}", **{"channels" if key else "load_columns": [name]})
        for name in kept[: 2 * FEW_PARTS]
    ]
    if key:
        where = [*(plan.where or ()), *(f"{key}={label}" for label in kept)]
        options.insert(
            0,
            Candidate.giving(
                "each is a meter",
                series_column=key,
                **({"where": where} if len(kept) < len(table.labels(key).categories) else {}),
            ),
        )
    elif judge.meters < 2:
        options.insert(0, Candidate.giving("each is a meter", load_columns=kept))
    return Question(f"In {table.source.path}, {list_names(kept, 8)} {judge.doubt}.", options)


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
