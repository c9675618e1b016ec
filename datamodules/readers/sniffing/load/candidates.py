"""Which columns or channels may be load, by the flags and by their names."""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from metercast.datamodules.covariates.names import find_names, quantity_in
from metercast.datamodules.errors import list_names, suggest
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.numbers import holds_codes, is_numeric
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.sniffing.load import names
from metercast.datamodules.readers.sniffing.load.choice import FEW_PARTS
from metercast.datamodules.readers.sniffing.sample import MOST_PARTS
from metercast.datamodules.readers.table import NotReadings, Table
from metercast.datamodules.settings import SourceSettings


def with_candidates(
    table: Table, plan: TablePlan, settings: SourceSettings, meters: Collection[str]
) -> TablePlan:
    """Mark all that may be load: columns get that role, and channels are listed."""
    plan, columns = _with_given_channels(table, plan, settings.channels or [])
    if not plan.having("day_column"):
        given = [name for name in settings.load_columns or () if table.find(name)] or settings.load_columns
        named = [table.column(name, "data.load_columns") for name in given or ()]
        plan = plan.assigning(
            "load",
            columns or named or _forecasts(table, plan, settings) or _columns_by_name(table, plan, meters),
        )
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
        headings = headings_of(
            table, plan, [name for name in loads if {*table.sample(name)} - {"0", "0.0"}] or loads
        )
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


def _forecasts(table: Table, plan: TablePlan, settings: SourceSettings) -> list[str]:
    """Return the columns that are named as forecasts, if a forecast is what the user wants read."""
    named = (
        name
        for name in plan.having("open")
        if settings.is_forecast and headers.mentions(name, vocabulary.FORECAST)
    )
    return [name for name in named if is_numeric(table, name) and not quantity_in(name)]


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
    headings = headings_of(table, plan, numeric)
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
    # B1 is NEM12's export beside E1, but else may well be a building.
    has_codes = any(map(names.is_import_code, labels)) or headers.mentions(
        str(plan.column("channel")), vocabulary.CHANNEL
    )
    headings = headings_of(
        table,
        plan,
        [label for label in labels if not (has_codes and names.OTHER_CODE.fullmatch(label))],
        True,
    )
    if chosen := names.may_be_load(headings, lambda _: len(labels) > FEW_PARTS):
        return chosen
    problem = f"{table.source.path} has no channel that looks like load among {list_names(labels, 8)}. "
    raise NotReadings(Message.of(problem, Setting("data.channels", tuple(labels[:1])), " reads the first."))


def headings_of(table: Table, plan: TablePlan, parts: list[str], are_labels: bool = False) -> dict[str, str]:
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
