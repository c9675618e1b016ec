"""Which columns say when a reading was taken, and how their dates are written."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import DAY, describe_duration, parse_resolution
from metercast.datamodules.readers.applying.times import (
    YES,
    are_dates,
    has_offsets,
    time_until,
    written_times,
)
from metercast.datamodules.readers.conventions import DateOrder
from metercast.datamodules.readers.parsing import dates, headers, numeric_times, vocabulary
from metercast.datamodules.readers.parsing.day_rows import find_day_columns
from metercast.datamodules.readers.parsing.numbers import is_numeric
from metercast.datamodules.readers.parsing.stamps import (
    Stamps,
    closing_midnights,
    parse_stamps,
    with_dates_swapped,
)
from metercast.datamodules.readers.parsing.zones import find_zone
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.sniffing.known import Start
from metercast.datamodules.readers.table import NotReadings, Source, Table, as_text, factorize, spread_sample
from metercast.datamodules.settings import SourceSettings

NO = ["n", "no", "false", "0", "", "nein"]
LENGTH = re.compile(r"PT?\d+[SMHDY]|\d+ ?(min(ute)?s?|h|hours?|days?)")
LONG_CLOCK = re.compile(r"\d+:\d\d(:\d\d)?")
WIDEST_SEARCH = 24
"""How many columns at each end of a table are searched for times."""
ORDERS = {"dmy": "the day comes first", "mdy": "the month comes first", "ymd": "the year comes first"}


def with_time_columns(table: Table, plan: TablePlan, settings: SourceSettings) -> TablePlan:
    """Give each column about time its role. A second time is an `other_time` until the stamps are parsed."""
    if plan.having("time", "year") or (plan.first_timestamp and plan.step):
        return plan
    loads = {table.find(name) for name in settings.load_columns or ()}
    if (days := find_day_columns([name for name in plan.having("open") if name not in loads])) and _has_dates(
        table, plan, days.names
    ):
        plan = plan.assigning("day_column", days.names)
    free = [name for name in plan.having("open") if name not in loads]
    named = table.column(settings.time_column, "data.time_column") if settings.time_column else None
    searched = list(dict.fromkeys([*free[:WIDEST_SEARCH], *free[-WIDEST_SEARCH:], *filter(None, [named])]))
    texts = [name for name in searched if table.kinds[name] not in "iuf"]
    dated = [name for name in texts if table.kinds[name] == "M" or _holds(dates.is_stamp, table.sample(name))]
    clocks = [name for name in texts if name not in dated and _holds(_is_clock, table.sample(name))]
    plan = plan.assigning("other_time", dated + clocks)
    if dated[1:] and (
        issued := [name for name in dated if name != named and headers.mentions(name, vocabulary.ISSUED)]
    ):
        plan, dated = plan.assigning("issued", issued[:1]), [name for name in dated if name != issued[0]]
    if not (found := _with_dates(table, plan, named, dated, searched)):
        return _without_times(table, plan, settings)
    plan, rest = found, [name for name in searched if found.columns[name] == "open"]
    if are_dates(written := written_times(table, plan)) and not plan.having("day_column"):
        plan = _with_time_of_day(table, plan, named, clocks, rest if clocks or not written.is_unique else [])
    rest = [name for name in rest if plan.columns[name] == "open"]
    flags = (name for name in rest if headers.mentions(name, vocabulary.SUMMER_FLAG))
    filled = (name for name in rest if name in texts and table.sample(name))
    spans = [name for name in filled if all(map(LENGTH.fullmatch, table.sample(name)))]
    plan = plan.assigning(
        "zone", [next((name for name in rest if name in texts and _holds_zones(table, plan, name)), None)]
    )
    plan = plan.assigning(
        "summer_flag",
        [next((name for name in flags if {*map(str.lower, table.sample(name))} <= {*YES, *NO}), None)],
    )
    if not any(map(headers.marks_end, plan.having("time", "clock"))):
        plan = plan.assigning(
            "end", [name for name in _beside(plan, plan.column("time")) if headers.marks_end(name)]
        )
    return plan.assigning("length", spans if len(spans) == 1 else ())


def _holds(test: Callable[[str], bool], sample: list[str]) -> bool:
    """Return whether most cells pass a test."""
    cells = sample[:: len(sample) // 40 | 1]
    return 2 * sum(map(test, cells)) >= len(cells) > 0


def _is_clock(cell: str) -> bool:
    return dates.is_clock(cell) or bool(LONG_CLOCK.fullmatch(cell))


def _has_dates(table: Table, plan: TablePlan, day_columns: list[str]) -> bool:
    """Tell a row per day from a wide table whose meters happen to be numbered 1 to 24."""
    others = [name for name in plan.having("open") if name not in day_columns][:WIDEST_SEARCH]
    stamped = [
        name for name in others if table.kinds[name] == "M" or _holds(dates.is_stamp, table.sample(name))
    ]
    if any(_holds(_is_clock, table.sample(name)) for name in others):
        return False
    return not stamped or any(are_dates(table.cells[name]) for name in stamped)


def _beside(plan: TablePlan, time: str | None) -> list[str]:
    """Return the other times of the same table, where two tables may stand side by side."""
    others = plan.having("other_time")
    groups = _groups(plan, [*others, *plan.having("time", "clock")])
    own = next((group for group in groups if time in group), others)
    return [name for name in (own if own[1:] and len(groups) > 1 else others) if name in others]


def _groups(plan: TablePlan, times: list[str]) -> list[list[str]]:
    """Return the runs of neighbouring time columns."""
    return [list(run) for is_time, run in groupby(plan.columns, set(times).__contains__) if is_time]


def _with_dates(
    table: Table, plan: TablePlan, named: str | None, dated: list[str], free: list[str]
) -> TablePlan | None:
    """Find the dates: in a column of stamps, as year, month and day, or as a number such as Unix time."""

    def holds_numbers(name: str) -> bool:
        return numeric_times.stamps_from_numbers(table.cells[name], table.source.day_zero) is not None

    if named and (named in dated or holds_numbers(named)):
        return plan.assigning("time", [named])
    if dated:
        return plan.assigning("time", [_finest(table, plan, dated)])
    fields = {"year": vocabulary.YEAR, "month": vocabulary.MONTH, "day": vocabulary.DAY}
    parts = {
        role: next((name for name in free if headers.is_just(name, words)), None)
        for role, words in fields.items()
    }
    if all(parts.values()):
        return (
            plan.assigning("year", [parts["year"]])
            .assigning("month", [parts["month"]])
            .assigning("day", [parts["day"]])
        )
    likely = sorted(
        (name for name in free if headers.is_time(name) or name.startswith("unnamed")), key=headers.marks_end
    )
    # Parsing a column that is only named for times will name the line and the text.
    time = next(filter(holds_numbers, likely), None) or named or next(filter(headers.is_time, free), None)
    return plan.assigning("time", [time]) if time else None


def _finest(table: Table, plan: TablePlan, dated: list[str]) -> str:
    """Of a date and a timestamp the finer one places the reading, and of two ends the start."""
    dated = [name for name in dated if not headers.mentions(name, vocabulary.BOOKKEEPING)] or dated
    counts = table.cells[dated].nunique() if dated[1:] else dict.fromkeys(dated, 1)
    finest = max(counts[name] for name in dated)

    def is_inexact(name: str) -> bool:
        exact = has_offsets(table.cells[name]) or headers.mentions(name, "utc")
        return bool(plan.timezone) and not plan.file_timezone and not exact

    dated = [name for name in dated if counts[name] >= min(0.9 * finest, finest - 1)]
    return min(dated, key=lambda name: (headers.marks_end(name), is_inexact(name)))


def _without_times(table: Table, plan: TablePlan, settings: SourceSettings) -> TablePlan:
    path = table.source.path
    if not plan.first_timestamp:
        problem = f"{path} has no column of timestamps among {list_names(table.cells, 8)}. "
        remedy = (
            "Name it with {data.time_column}, or date the rows with {data.first_timestamp} and "
            "{data.resolution}."
        )
        raise NotReadings(problem + Message(remedy))
    if not settings.resolution:
        raise InputError(f"{path} has no timestamps. " + Message("Give its step with {data.resolution}."))
    plan = plan.assigning("open", plan.having("day_column"))
    return replace(plan, step=describe_duration(parse_resolution(settings.resolution)))


def _with_time_of_day(
    table: Table, plan: TablePlan, named: str | None, clocks: list[str], free: list[str]
) -> TablePlan:
    """Find what places a row within its date: a clock time, or the number of an interval."""
    if not clocks:
        timely = (name for name in free if _names_a_clock(name))
        clocks = [
            name
            for name in timely
            if _holds(dates.is_clock, spread_sample(numeric_times.clock_from_numbers(table.cells[name])))
        ]
    if clocks:
        beside = [name for name in _beside(plan, plan.column("time")) if name in clocks] or clocks
        return plan.assigning("clock", [named if named in clocks else min(beside, key=headers.marks_end)])
    if not (
        numbered := [name for name in free if _names_an_interval(name) and _holds_counts(table.cells[name])]
    ):
        return plan
    interval = max(
        numbered,
        key=lambda name: (table.cells[name].nunique() // 20, headers.mentions(name, vocabulary.HOUR)),
    )
    minutes = [name for name in free if headers.is_just(name, vocabulary.MINUTE)]
    parts = [name for name in numbered if name != interval and table.cells[name].nunique() in (2, 4, 6, 12)]
    return plan.assigning("interval", [interval]).assigning(
        "minute" if minutes else "subinterval", (minutes or parts)[:1]
    )


def _names_a_clock(name: str) -> bool:
    words = (vocabulary.TIME, vocabulary.HOUR, "hhmm")
    return headers.says_only(name, *words) and headers.mentions(name, *words) and not re.search(r"\d", name)


def _names_an_interval(name: str) -> bool:
    is_named = headers.mentions(name, vocabulary.HOUR, vocabulary.PERIOD, "settlementperiod")
    return is_named and not (headers.is_load(name) or headers.mentions(name, "length duration"))


def _holds_counts(column: pd.Series) -> bool:
    labels = as_text(factorize(column)[1].dropna())
    return len(labels) > 1 and labels.str.fullmatch(r"[A-Za-z]{0,2} ?\d{1,3}(\.0)?[A-Za-z*]?").mean() > 0.5


def _holds_zones(table: Table, plan: TablePlan, name: str) -> bool:
    labels = set(table.sample(name))
    if not 0 < len(labels) <= 3:
        return False
    if headers.is_just(name, "timezone tz zeitzone tijdzone fuseau utcoffset offset"):
        return all(re.fullmatch(r"[A-Za-z_/]+|(UTC|GMT)?[+-]\d\d?(:?\d\d)?", label) for label in labels)
    # WEST and PT may well be areas, so a column that is not named for zones needs both seasons.
    return {zone and zone.summer for zone in (find_zone(label, plan.timezone) for label in labels)} == {
        True,
        False,
    }


def with_date_order(table: Table, plan: TablePlan, start: Start) -> TablePlan:
    if plan.date_order or not (time := plan.column("time")) or table.kinds[time] == "M":
        return plan
    if all(re.match(r"\d{4}\D", cell) for cell in table.sample(time)):
        return plan
    written = written_times(table, plan)
    return replace(
        plan,
        date_order=start.or_as_before(
            "date_order", lambda: find_date_order(table.source, written, zone=plan.timezone)
        ),
    )


def find_date_order(
    source: Source, written: pd.Series, consecutive: bool = True, zone: str | None = None
) -> DateOrder | None:
    """Return the order that reads the most dates and keeps `consecutive` days together, if it matters."""
    # Many stamps share a date, which is what remains without the clock time.
    texts = (
        as_text(factorize(written)[1]).str.replace(r"[ T_,]+\d\d?[AB]?[:h]\d\d.*", "", regex=True).unique()
    )
    days = list(dict.fromkeys(match["date"] for match in map(dates.match_stamp, texts) if match))
    readings = dates.read_dates(days)
    if all(reading.equals(readings["ymd"]) for reading in readings.values()):
        return None

    def is_dense(order: DateOrder) -> bool:
        known = readings[order].dropna().unique()
        return not consecutive or (len(known) > 0 and (known.max() - known.min()).days < 2 * len(known))

    def fits_the_seasons(order: DateOrder) -> bool:
        """Abbreviations such as EDT must agree with their region's clock on these dates."""
        try:
            return not parse_stamps(source, written, order, zone).varying_offsets
        except InputError:
            return False

    fewest_failures = min(reading.isna().sum() for reading in readings.values())
    orders = [order for order in readings if readings[order].isna().sum() == fewest_failures]
    # Years of two digits hardly ever come first, and with points the day comes first in every country.
    has_points = bool(re.match(r"\d+\.", days[0]))
    for test in (is_dense, "ymd".__ne__, lambda order: order == "dmy" and has_points, fits_the_seasons):
        orders = (orders[1:] and list(filter(test, orders))) or orders
    if len(orders) == 1:
        return orders[0]
    example = days[int(np.argmax(readings[orders[0]] != readings[orders[1]]))]
    raise Question(
        f"In {source.path}, dates such as '{example}' could have the day or the month first.",
        [Candidate.giving(ORDERS[order], date_order=order) for order in orders],
    )


def with_repaired_dates(table: Table, stamps: Stamps, plan: TablePlan) -> TablePlan:
    """Look at the parsed stamps for swapped dates, days that close with 00:00, and what further times are."""
    is_in_order = stamps.moments.is_monotonic_increasing
    if plan.swapped_dates is None and not stamps.moments.tz and _are_half_swapped(stamps):
        plan = replace(plan, swapped_dates=True)
    elif (
        plan.closing_midnight is None
        and not is_in_order
        and not stamps.are_intervals
        and closing_midnights(stamps)[1] > 0.5
    ):
        plan = replace(plan, closing_midnight=not plan.having("end") or None)
    if plan.having("load") or plan.having("interval", "day_column") or len(stamps.moments) < 3:
        return plan
    step = pd.Series(np.diff(stamps.moments.sort_values().tz_localize(None))).mode()[0]
    for other in [] if plan.having("end") else _beside(plan, plan.column("time")):
        # The same moment on another zone's clock may be an hour later too.
        is_a_zone = any(headers.mentions(name, "utc gmt local") for name in (other, *plan.having("time")))
        if not is_a_zone and (lengths := time_until(table, plan, stamps, [table.cells[other]])) is not None:
            plan = plan.assigning(
                "end", [other] if np.mean(lengths == step) > 0.8 and not plan.having("end") else []
            )
    return _without_second_table(table, stamps, plan)


def _are_half_swapped(stamps: Stamps) -> bool:
    """Tell whether swapping day and month in days 1 to 12 joins up the sequence."""
    days = Stamps.of(stamps.moments.normalize().unique())
    if (
        before := int((np.diff(days.moments.sort_values()) > DAY).sum())
    ) == 0 or days.moments.day.max() <= 12:
        return False
    after = int((np.diff(with_dates_swapped(days).moments.sort_values()) > DAY).sum())
    return before > 2 * after and after <= len(days.moments) / 10


def _without_second_table(table: Table, stamps: Stamps, plan: TablePlan) -> TablePlan:
    """Leave out the values that follow times of their own, as in daily sums beside the quarter hours."""
    names, time = list(plan.columns), plan.column("time")
    groups = _groups(plan, plan.having("time", "clock", "end", "other_time"))
    stops = [*(names.index(group[0]) for group in groups[1:]), len(names)]
    for group, stop in zip(groups, stops, strict=False):
        own = names[names.index(group[-1]) + 1 : stop]
        own = [name for name in own if plan.columns[name] == "open" and is_numeric(table, name)]
        if time in group or not own or headers.mentions(group[0], vocabulary.BOOKKEEPING):
            continue
        cells = table.cells[group[0]]
        lengths = (
            time_until(table, plan, stamps, [cells.ffill().bfill()]) if cells.notna().mean() > 0.9 else None
        )
        if lengths is not None and (lengths.nunique() <= 3 or cells.nunique() < len(stamps.moments) / 2):
            continue  # It is the same time in another form, or a date that many rows share.
        table.source.note(
            "columns_unused",
            f"Left out {list_names(own, 5)} in {table.source.name}, which have other times than '{time}'.",
        )
        plan = plan.assigning("unused", own)
    return plan
