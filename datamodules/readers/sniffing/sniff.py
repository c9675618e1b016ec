"""The steps that make a table's plan. Each fills in only what the plan does not say yet."""

from dataclasses import replace
from functools import partial

from metercast.datamodules.readers.applying.rows import matching_rows
from metercast.datamodules.readers.applying.times import read_times
from metercast.datamodules.readers.parsing.stamps import Stamps
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.sniffing import clock, times, units
from metercast.datamodules.readers.sniffing.decimals import find_decimal_mark
from metercast.datamodules.readers.sniffing.keys import with_keys
from metercast.datamodules.readers.sniffing.known import Start, with_flags
from metercast.datamodules.readers.sniffing.load.candidates import with_candidates
from metercast.datamodules.readers.sniffing.load.roles import with_alternating, with_choice
from metercast.datamodules.readers.sniffing.sample import Sample
from metercast.datamodules.readers.sniffing.statuses import with_status_gaps
from metercast.datamodules.readers.sniffing.totals import with_running_totals
from metercast.datamodules.readers.table import Table
from metercast.datamodules.settings import SourceSettings


def sniff_load(table: Table, start: Start, settings: SourceSettings) -> TablePlan:
    """Return the complete plan for a table of load, or raise a Question."""
    table, stamps, plan = sniff_times(table, start := with_flags(start, table, settings), settings)
    is_chosen = start.plan.names_the_load
    plan = with_keys(table, stamps, plan, settings.series_column, start.meters)

    # By names: what may be load. These candidates are read for a sample of the meters.
    if not is_chosen:
        where, plan = plan.where, with_candidates(table, plan, settings, start.meters)
        table, stamps = (
            (table, stamps) if plan.where == where else read_times(matching_rows(table, plan.where), plan)
        )
    plan = with_decimal_mark(table, plan, start)
    plan = with_status_gaps(table, stamps, plan)
    sample = Sample.of(table, stamps, replace(plan, stamps=clock.stated_side(stamps, plan) or plan.stamps))
    plan = clock.with_states(sample, plan, settings.resolution)
    sample = sample.read_with(states=plan.states, step=plan.step)

    # By values: which candidates are load, and what their values mean.
    plan, side = (plan, None) if is_chosen else with_choice(sample, plan, settings, start.meters)
    plan, side = with_running_totals(sample, plan, start.earlier, None if start.predates_plans else side)
    plan = with_alternating(sample, plan)
    plan = units.with_unit(table, plan, start.earlier)
    plan = units.with_measure(sample, plan)
    plan = replace(
        plan,
        stamps=clock.find_side(sample, stamps, plan, side, start, bool(settings.stamps or settings.plan)),
    )
    return completed(table, plan if start.predates_plans else clock.with_summer_time(sample, plan))


def sniff_times(table: Table, start: Start, settings: SourceSettings) -> tuple[Table, Stamps, TablePlan]:
    """Return the rows that are read, their stamps, and the plan with all that it takes to parse them."""
    table = matching_rows(table, start.plan.where)
    plan = times.with_time_columns(table, start.plan, settings)
    plan = times.with_date_order(table, plan, start)
    plan = times.with_repaired_dates(*read_times(table, plan), plan)
    table, stamps = read_times(table, plan)
    return table, stamps, clock.with_written_zone(table, stamps, plan, start.earlier)


def with_decimal_mark(table: Table, plan: TablePlan, start: Start) -> TablePlan:
    columns = plan.having("day_column", "load", "covariate")
    find = partial(find_decimal_mark, table, columns, plan.having("open", "unused"))
    return replace(plan, decimal=plan.decimal or start.or_as_before("decimal", find))


def completed(table: Table, plan: TablePlan) -> TablePlan:
    """Record the dialect, and give the remaining columns their role."""
    plan = replace(plan, encoding=table.source.encoding, separator=table.separator)  # type: ignore[arg-type]
    return plan.assigning("unused", plan.having("open"))
