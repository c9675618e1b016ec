"""Which columns of a source hold the time, the meter and the load, as far as its first rows show."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.arrow import is_text
from metercast.datamodules.readers.formats.frames import as_frame
from metercast.datamodules.readers.formats.parquet import read_frame
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.plan import ReadPlan, TablePlan
from metercast.datamodules.readers.sniffing.keys import with_keys
from metercast.datamodules.readers.sniffing.known import KnownPlans, with_flags
from metercast.datamodules.readers.sniffing.load.candidates import with_candidates
from metercast.datamodules.readers.sniffing.sniff import sniff_times
from metercast.datamodules.settings import Frame, SourceSettings

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Layout:
    """What is not certain is None. A source is then read further than it need be, but never too little."""

    time_column: str | None = None
    """It holds timestamps, dates, or ISO 8601 text, so a source can compare it with a day."""
    meter_column: str | None = None
    """It alone names each row's meter."""
    loads: tuple[str, ...] = ()
    """The columns that may hold load."""
    is_wide: bool = False
    """Whether no column names meters."""
    knows_stamps: bool = False
    """Whether it is settled which end of its interval a stamp marks."""

    @classmethod
    def of(cls, head: pa.Table, settings: SourceSettings) -> Self:
        try:
            frame = as_frame(head, "data")
            plan = _plan_by_names(frame, settings)
        except InputError:
            return cls()  # Reading all rows will settle it, or say what is wrong.
        named = dict(zip(frame.cells, head.column_names, strict=False))
        meters = plan.having("meter")
        has_one_key = len(meters) == 1 and not plan.fill_down
        key = named[meters[0]] if has_one_key else None
        is_key = key and (is_text(head[key].type) or pa.types.is_integer(head[key].type))
        return cls(
            _comparable_time(head, frame, plan),
            key if is_key else None,
            tuple(named[name] for name in plan.having("day_column", "load")),
            not plan.having("meter", "channel"),
            bool(plan.stamps),
        )


def time_column(head: pa.Table, plans: Sequence[TablePlan]) -> str | None:
    """Return the `Layout.time_column` of a table of covariates, for which the user may have given plans."""
    try:
        table = read_frame(frame := as_frame(head, "covariates"), Conventions())
        *_, plan = sniff_times(table, KnownPlans(plans, (), must_fit=False).start(table), SourceSettings())
    except InputError:
        return None
    return _comparable_time(head, frame, plan)


def _plan_by_names(frame: Frame, settings: SourceSettings) -> TablePlan:
    """Take the first steps of sniffing, which need no history."""
    given, earlier = ReadPlan.of(settings.plan), ReadPlan.from_plain(settings.earlier_plan)
    table = read_frame(frame, Conventions())
    start = with_flags(KnownPlans(given.tables, earlier.tables, earlier.meters).start(table), table, settings)
    table, stamps, plan = sniff_times(table, start, settings)
    column = settings.series_column
    if not column and len(stamps.moments) <= 2 < len(stamps.codes):
        # The first rows of a large fleet are all of one time, so no name comes twice. Its heading must tell.
        free, cells = plan.having("open"), table.cells
        named = [name for name in free if headers.mentions(name, vocabulary.SERIES)]
        ranks = {name: (not headers.is_just(name, "id"), cells[name].nunique()) for name in named}
        column = max(named, key=ranks.__getitem__, default=None)
    plan = with_keys(table, stamps, plan, column, start.meters)
    return plan if start.plan.names_the_load else with_candidates(table, plan, settings, start.meters)


def _comparable_time(head: pa.Table, frame: Frame, plan: TablePlan) -> str | None:
    time = dict(zip(frame.cells, head.column_names, strict=False)).get(plan.column("time") or "")
    return time if time and _sorts_by_time(head[time]) and not plan.first_timestamp else None


def _sorts_by_time(column: pa.ChunkedArray) -> bool:
    if is_text(column.type):
        return all(map(ISO_DATE.match, column.drop_null().unique().to_pylist()))
    return bool(pa.types.is_timestamp(column.type) or pa.types.is_date(column.type))
