"""The plan for a file of covariates. It shares the steps for times and keys with the load."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from metercast.datamodules.covariates.names import find_names
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.panel.timegrid import parse_timezone
from metercast.datamodules.readers.applying.gridding import PLACEHOLDERS
from metercast.datamodules.readers.applying.rows import read_rows
from metercast.datamodules.readers.applying.times import read_issue_times
from metercast.datamodules.readers.parsing.numbers import holds_codes, is_numeric, parse_numbers
from metercast.datamodules.readers.parsing.zones import season_offsets, standard_time
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.sniffing import clock
from metercast.datamodules.readers.sniffing.keys import with_keys
from metercast.datamodules.readers.sniffing.known import Start, with_value_flags
from metercast.datamodules.readers.sniffing.sniff import completed, sniff_times, with_decimal_mark
from metercast.datamodules.readers.table import NotReadings, Table
from metercast.datamodules.settings import SourceSettings


def sniff_covariates(table: Table, start: Start, settings: SourceSettings, load: TablePlan) -> TablePlan:
    """Return the complete plan for a table of covariates. `load` is the plan of the load that they serve."""
    flags = SourceSettings(
        decimal=settings.decimal, date_order=settings.date_order, timezone=settings.timezone or load.timezone
    )
    flags = replace(flags, time_column=settings.time_column and table.find(settings.time_column))
    plan = with_value_flags(start.plan, flags)
    if settings.covariate_timezone:
        plan = replace(
            plan,
            file_timezone=parse_timezone(settings.covariate_timezone, Setting("data.covariate_timezone")),
        )
    is_chosen, named = (
        bool(plan.having("covariate")),
        find_names(settings.named_covariates, list(table.cells)),
    )
    table, stamps, plan = sniff_times(table, replace(start, plan=plan.assigning("covariate", named)), flags)
    if not plan.file_timezone and settings.file_timezone:
        plan = replace(
            plan, file_timezone=parse_timezone(settings.file_timezone, Setting("data.file_timezone"))
        )
    if not is_chosen:
        key = table.find(load.column("meter") or "\0")
        plan = with_keys(table, stamps, plan, key, issued=read_issue_times(table, plan))
        plan = with_decimal_mark(table, plan.assigning("covariate", _of_numbers(table, plan)), start)
        plan = plan if plan.having("day_column") else _without_faulty(table, plan, named)
    plan = with_decimal_mark(table, plan, start)
    # A file's own header beats the load's flag.
    plan = replace(plan, stamps=plan.stamps or clock.stated_side(stamps, plan) or settings.stamps or "start")
    if not plan.having("issued") and len(days := clock.ignored_changes(read_rows(table, stamps, plan))):
        plan = _with_fixed_clock(table, plan, load, days[0].year)
    return completed(table, plan)


def _of_numbers(table: Table, plan: TablePlan) -> list[str]:
    """Return the columns of numbers. A repeated name, or none, stands over codes."""
    free = (
        name
        for name in plan.having("open")
        if not name.startswith("unnamed ") and name not in table.namesakes
    )
    return (
        []
        if plan.having("day_column")
        else [
            name
            for name in free
            if is_numeric(table, name) and table.sample(name) and not holds_codes(table, name)
        ]
    )


def _without_faulty(table: Table, plan: TablePlan, named: Collection[str]) -> TablePlan:
    """Leave out the columns that nobody asked for, if they have no value or a cell that is no number."""
    source, faults, void = table.source, dict[str, InputError](), list[str]()
    for name in (name for name in plan.having("covariate") if name not in named):
        try:
            values = parse_numbers(table, [name], plan.decimal or "point")
            void += [name] * bool((np.isnan(values) | np.isin(values, PLACEHOLDERS)).all())
        except InputError as fault:
            faults[name] = fault
    plan = plan.assigning("open", [*faults, *void])
    if not plan.having("covariate"):
        problem = Message(
            "{path} has no column of numbers to use as a covariate. Check {data.covariates}.",
            path=source.path,
        )
        raise next(iter(faults.values()), NotReadings(problem))
    for fault_ in faults.values():
        source.note(
            "covariate_faulty",
            Message("Left out a column that {data.future_covariates} does not name. ") + fault_.message,
        )
    if unused := plan.having("open"):
        source.note(
            "covariate_columns_unused",
            f"Left out columns of {source.name} that hold no covariate: {list_names(unused, 30)}.",
        )
    return plan


def _with_fixed_clock(table: Table, plan: TablePlan, load: TablePlan, year: int) -> TablePlan:
    """Find the clock of covariates that ignore summer time. Weather services keep standard time or UTC."""
    assert plan.timezone
    if load.file_timezone == plan.timezone:  # The load ignores it too.
        return replace(plan, file_timezone=load.file_timezone)
    standard = standard_time(plan.timezone, year)
    # Weather that is five hours off would not pass its checks.
    if standard == "UTC" or abs(min(season_offsets(plan.timezone))) >= clock.FAR_FROM_UTC:
        return clock.in_standard_time(table, plan, standard)
    clocks = {
        standard: "standard time all year",
        "UTC": "UTC",
        plan.timezone: "the local clock, with 24 hours on every day",
    }
    raise Question(
        f"The stamps of {table.source.path} ignore a clock change in {plan.timezone}.",
        [Candidate.giving(description, covariate_timezone=zone) for zone, description in clocks.items()],
    )
