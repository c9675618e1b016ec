"""What is known of a table before it is sniffed: from flags, a given plan, an earlier reading or a portal."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from metercast.datamodules.covariates.names import find_names
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.panel.timegrid import parse_time, parse_timezone
from metercast.datamodules.panel.units import parse_unit
from metercast.datamodules.readers.parsing import headers
from metercast.datamodules.readers.parsing.dates import is_stamp
from metercast.datamodules.readers.parsing.numbers import is_numeric, parse_numbers
from metercast.datamodules.readers.plan import KEY_ROLES, TIME_ROLES, VALUE_ROLES, TablePlan
from metercast.datamodules.readers.portals import find_portal
from metercast.datamodules.readers.questions import Question
from metercast.datamodules.readers.sniffing.load.names import is_other_channel
from metercast.datamodules.readers.table import NotReadings, Table
from metercast.datamodules.settings import SourceSettings

Value = TypeVar("Value")
MEANING = (
    "portal", "columns", "where", "fill_down", "stamps", "states", "channels", "covariate_channels",
    "unused_channels", "alternating", "gaps", "covariate_units",
)  # fmt: skip
"""What an earlier reading settles, as a short file may not show it. The rest is sniffed again."""
NOT_ALWAYS_SHOWN = ("encoding", "decimal", "date_order", "step")
SAME_AS_FLAGS = ("decimal", "date_order", "stamps", "cumulative", "first_timestamp")


@dataclass(frozen=True)
class Start:
    """Where sniffing starts for one table."""

    plan: TablePlan
    earlier: TablePlan = field(default_factory=TablePlan)
    """How such a table was read before. It answers what this one leaves open."""
    meters: frozenset[str] = frozenset()
    """Names that were meters before."""
    predates_plans: bool = False
    """Whether the table is read for a checkpoint or an archive without a plan, whose clock must not move."""

    def or_as_before(self, name: str, find: Callable[[], Value]) -> Value:
        """Return what the evidence gives for a field, or else its earlier value."""
        before: Value = getattr(self.earlier, name)
        try:
            return find()
        except Question:
            if before is None:
                raise
            return before


class KnownPlans:
    """The plans that the tables of one source may follow, and those that were made for them."""

    def __init__(
        self,
        given: Sequence[TablePlan],
        earlier: Sequence[TablePlan],
        meters: Collection[str] = (),
        must_fit: bool = True,
    ) -> None:
        """A table that no `given` plan fits is refused if it `must_fit`, and else sniffed."""
        self._must_fit = must_fit
        self._given, self._earlier, self._meters = _ByHeader(given), _ByHeader(earlier), frozenset(meters)
        self._made: dict[frozenset[str], list[TablePlan]] = {}

    def start(self, table: Table) -> Start:
        """Return the plan that the table follows, once it is known to fit."""
        sibling = next(iter(self._made.get(frozenset(table.cells), ())), None)
        given = self._given.find(table) if self._given.plans else None
        if given and (self._must_fit or given.columns.keys() <= set(table.cells)):
            _refuse_change(table, given)
            return Start(_for_columns_of(table, given), sibling or TablePlan(), _fleet(given))
        earlier = self._earlier.find(table) if self._earlier.plans else None
        for plan in filter(None, (earlier, sibling)):
            if not find_change(table, plan):
                kept = TablePlan(**{name: getattr(plan, name) for name in MEANING})
                # A file that was cut at odd times shows no side, so its default does not bind the others.
                kept = replace(kept, stamps=None) if plan is sibling and plan.stamps == "start" else kept
                return Start(_for_columns_of(table, kept), plan, _fleet(plan), bool(self._meters))
        if earlier:
            change = (
                f"{table.source.name} is laid out differently than before: {find_change(table, earlier)}."
            )
            table.source.note("layout_changed", f"{change} Made a new plan for it.", "warning")
        portal = find_portal(table.header) or TablePlan()
        portal = replace(portal, stamps=None, file_timezone=None) if self._meters else portal
        other = next(iter(self._made.values()), [TablePlan()])[0]
        before = TablePlan(decimal=other.decimal, date_order=other.date_order)
        return Start(
            _for_columns_of(table, portal),
            sibling or before,
            self._meters | _fleet(earlier),
            bool(self._meters),
        )

    def record(self, table: Table, plan: TablePlan) -> None:
        """Keep a table's plan. It merges with one for the same header that contradicts it nowhere."""
        made = self._made.setdefault(frozenset(table.cells), [])
        for at, other in enumerate(made):
            shown = {name: getattr(plan, name) or getattr(other, name) for name in NOT_ALWAYS_SHOWN}
            fits = all(getattr(other, name) in (None, value) for name, value in shown.items())
            if fits and replace(other, **shown, files=None) == replace(plan, **shown, files=None):
                made[at] = replace(other, **shown, files=[*(other.files or ()), table.source.label])
                return
        made.append(replace(plan, files=[table.source.label]))

    @property
    def made(self) -> list[list[TablePlan]]:
        """The plans that were made, grouped by their header."""
        return list(self._made.values())

    @property
    def plans(self) -> tuple[TablePlan, ...]:
        """The plans that were made. The first for each header serves all files that no other one lists."""
        return tuple(
            plan if at else replace(plan, files=None) for alike in self.made for at, plan in enumerate(alike)
        )


class _ByHeader:
    def __init__(self, plans: Sequence[TablePlan]) -> None:
        self.plans, self._exact = plans, dict[frozenset[str], list[TablePlan]]()
        for plan in plans:
            self._exact.setdefault(frozenset(plan.columns), []).append(plan)

    def find(self, table: Table) -> TablePlan:
        """Return the plan for the table's header, or else the one with the most columns in common."""
        header = frozenset(table.cells)
        if alike := self._exact.get(header):
            return next((plan for plan in alike if table.source.label in (plan.files or ())), alike[0])
        return max(self.plans, key=lambda plan: (len(header & plan.columns.keys()), -len(plan.columns)))


def _refuse_change(table: Table, plan: TablePlan) -> None:
    if change := find_change(table, plan):
        # Among several files or sheets, one that is no table of readings is skipped.
        has_dates = any(is_stamp(str(cell)) for cell in table.cells.iloc[0, :50])
        refusal = InputError if has_dates or plan.columns.keys() & set(table.cells) else NotReadings
        problem = "{path} does not fit the plan: {change}. Edit the plan, or leave out {data.plan}."
        raise refusal(Message(problem, path=table.source.path, change=change))


def find_change(table: Table, plan: TablePlan) -> str | None:
    """Say how a table departs from a plan, unless the plan still reads it right."""
    spare = ("unused", "empty", "other_time", "open", "covariate", *("load",) * plan.is_fleet)
    gone = [name for name, role in plan.columns.items() if name not in table.cells and role not in spare]
    if plan.is_fleet and not any(name in table.cells for name in plan.having("load")):
        gone += plan.having("load")
    if gone:
        return f"it has no column {list_names(map(repr, gone), 3)}"
    if plan.having("load") and not plan.is_fleet:
        new = (
            name
            for name in table.cells
            if name not in plan.columns and not headers.is_not_load(table.heading(name))
        )
        if new_loads := [name for name in new if is_numeric(table, name) and table.sample(name)]:
            return f"its column {list_names(map(repr, new_loads), 3)} is new"
    if channel := plan.column("channel"):
        listed = {*plan.signs, *(plan.covariate_channels or ()), *(plan.unused_channels or ())}
        labels = (
            label
            for label in table.labels(channel).categories
            if label not in listed and not is_other_channel(label)
        )
        if plan.unused_channels is not None and not plan.where and (label := next(labels, None)):
            return f"its channel '{label}' is new"
    for name in (name for name in plan.having("empty") if name in table.cells):
        values = parse_numbers(table, [name], plan.decimal or "point", strict=False)
        if len(np.unique(values[np.nan_to_num(values) != 0])) > 1:
            return f"its column '{name}' is no longer empty"
    return None


def _fleet(plan: TablePlan | None) -> frozenset[str]:
    return frozenset(plan.having("load") if plan and not plan.channels and not plan.column("meter") else ())


def _for_columns_of(table: Table, plan: TablePlan) -> TablePlan:
    """Give the plan the table's columns. New ones are open, and a fleet with new ones is chosen again."""
    columns = {name: plan.columns.get(name, "open") for name in table.cells}
    if plan.columns and not plan.portal and (new := [name for name in columns if name not in plan.columns]):
        table.source.note("layout_changed", f"{table.source.name} has new columns: {list_names(new, 10)}.")
        if plan.is_fleet:
            return replace(plan, columns=columns).assigning(
                "open", (name for name in plan.having("load") if name in columns)
            )
    return replace(plan, columns=columns)


def with_flags(start: Start, table: Table, settings: SourceSettings) -> Start:
    """Let the flags override the plan. Roles that a flag contradicts are opened again."""
    plan = start.plan
    if settings.time_column and table.find(settings.time_column) not in plan.having(*TIME_ROLES[:6]):
        plan = _reopened(plan, *TIME_ROLES, *KEY_ROLES, *VALUE_ROLES)
    if settings.series_column and table.find(settings.series_column) not in plan.having("meter"):
        plan = replace(_reopened(plan, *KEY_ROLES, *VALUE_ROLES), where=None)
    if settings.where and not set(settings.where) <= set(plan.where or ()):
        plan = replace(plan, where=settings.where)
    covariates = find_names(settings.named_covariates, list(table.cells))
    labels = table.labels(channel).categories if (channel := plan.column("channel")) else []
    named = [table.find(name) for name in settings.load_columns or ()]
    is_contradicted = (
        (named and set(filter(None, named)) != set(plan.having("load")))
        or (settings.channels and settings.channels != plan.channels)
        or (settings.is_forecast and not named)
        or set(covariates) & set(plan.having("load"))
        or set(find_names(settings.named_covariates, list(labels))) - set(plan.covariate_channels or ())
    )
    plan = _reopened(plan, *VALUE_ROLES) if is_contradicted else plan
    if both := set(named) & set(covariates):
        raise InputError(f"{list_names(both)} cannot be both load and a covariate. Remove it from one list.")
    return replace(start, plan=with_value_flags(plan.assigning("covariate", covariates), settings))


def with_value_flags(plan: TablePlan, settings: SourceSettings) -> TablePlan:
    """Override the fields that have a flag of the same name."""
    values: dict[str, Any] = {name: getattr(settings, name) for name in SAME_AS_FLAGS}
    for name in ("timezone", "file_timezone"):
        values[name] = getattr(settings, name) and parse_timezone(
            getattr(settings, name), Setting(f"data.{name}")
        )
    if settings.first_timestamp:
        parse_time(settings.first_timestamp, Setting("data.first_timestamp"))
    values["unit"] = settings.unit and parse_unit(settings.unit)
    return replace(plan, **{name: value for name, value in values.items() if value not in (None, "")})


def _reopened(plan: TablePlan, *roles: str) -> TablePlan:
    opened = plan.assigning("open", plan.having(*roles))
    return replace(
        opened, channels=None, covariate_channels=None, unused_channels=None, alternating=None, gaps=None
    )
