"""Which clock the stamps are on, which side of an interval they mark, and whether they are regular."""

import re
from dataclasses import replace
from math import gcd

import numpy as np
import pandas as pd

from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import (
    DAY,
    HOUR,
    MINUTE,
    describe_duration,
    offset_name,
    parse_resolution,
)
from metercast.datamodules.readers.applying.gridding import has_values
from metercast.datamodules.readers.applying.local_time import (
    is_doubled,
    is_skipped,
    localise_plainly,
    written_zone,
)
from metercast.datamodules.readers.applying.rows import Readings
from metercast.datamodules.readers.applying.spacing import find_step, grid_offsets, most_jitter
from metercast.datamodules.readers.conventions import Side
from metercast.datamodules.readers.parsing import headers
from metercast.datamodules.readers.parsing.day_rows import find_day_columns
from metercast.datamodules.readers.parsing.stamps import Stamps
from metercast.datamodules.readers.parsing.zones import (
    REGIONS,
    season_offsets,
    standard_time,
    zone_in_heading,
    zone_of,
)
from metercast.datamodules.readers.plan import STANDARD_TIME, TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.sniffing.known import Start
from metercast.datamodules.readers.sniffing.sample import Sample
from metercast.datamodules.readers.table import Table

ZONE_WORDS = "timezone zone times zeitzone fuseau offset"
ALL_YEAR = re.compile(r"\bLST\b|(?i:standard[ _]?time|normalzeit|winterzeit|heure normale)")
FEWEST_STATES = 50
FAR_FROM_UTC = 5 * 60
"""From this offset on, the time of day at which load is lowest tells UTC from local time."""
SIDES = {"start": "a stamp marks the start of its interval", "end": "a stamp marks the end of its interval"}


def with_written_zone(table: Table, stamps: Stamps, plan: TablePlan, earlier: TablePlan) -> TablePlan:
    """Take the zone that the header or a title names for clock times."""
    given = plan.file_timezone
    texts = [
        *map(table.heading, plan.having("time", "clock", "interval")),
        *(title for title in table.titles if headers.mentions(title, ZONE_WORDS)),
    ]
    if not (plan.file_timezone or stamps.moments.tz or stamps.zone):
        plan = replace(plan, file_timezone=_named_zone(texts, stamps, plan) or earlier.file_timezone)
    zone, source = written_zone(stamps, plan), table.source
    # An abbreviation or an offset stands for a usual region, which need not be the consumers'.
    texts += (
        map(str, table.cells[plan.having("time", "zone")].iloc[0])
        if not source.kind.startswith("Green")
        else ()
    )
    if zone in REGIONS.split() and not (
        plan.timezone or source.is_typed or zone == given or zone in " ".join(texts)
    ):
        text = (
            "Took the times in {name} as {zone}, going by the file. "
            "{data.timezone} says where the consumers live."
        )
        source.note("zone_assumed", Message(text, name=source.name, zone=zone))
    return plan


def _named_zone(texts: list[str], stamps: Stamps, plan: TablePlan) -> str | None:
    if not (named := next(filter(None, (zone_in_heading(text, plan.timezone) for text in texts)), None)):
        return STANDARD_TIME if any(map(ALL_YEAR.search, texts)) else None
    if named.minutes is None or named.region == "UTC":
        return named.region
    # "CET" in a header may mean the local clock, or standard time all year. The clock changes tell.
    clock = stamps.moments - (
        HOUR / 2 if stated_side(stamps, plan) == "end" or plan.stamps == "end" else 0 * HOUR
    )
    skipped = is_skipped(clock, named.region)
    local = clock[~skipped].tz_localize(named.region, ambiguous=False)
    offsets = set((local.tz_localize(None) - local.tz_convert(None)) // MINUTE)
    follows_clock = (
        offsets != {named.minutes + (-60 if named.summer else 60)} or named.region == plan.timezone
    )
    return named.region if follows_clock and not skipped.any() else offset_name(named.minutes)


def stated_side(stamps: Stamps, plan: TablePlan) -> Side | None:
    """Return the side that the header or the stamps' own form states."""
    if stamps.are_dates and not plan.having("day_column"):
        return None
    if days := find_day_columns(plan.having("day_column")):
        return days.side
    if stamps.are_intervals or plan.having("end"):
        return "start"
    clock = stamps.moments.tz_localize(None)
    # Stamps such as 00:14:59, 00:59 or 23:59 are the last moment of their interval.
    is_last = (clock.second == 59) | ((clock.minute % 5 == 4) & (clock.second == 0))
    is_named = any(map(headers.marks_end, plan.having("time", "clock", "interval")))
    is_daily = len(clock) == len(clock.normalize().unique())
    is_late = is_last.all() or (is_daily and np.mean(clock - clock.normalize() >= DAY - MINUTE) > 0.5)
    return "end" if is_named or stamps.ends_days or plan.closing_midnight or is_late else None


def find_side(
    sample: Sample, stamps: Stamps, plan: TablePlan, shown: Side | None, start: Start, is_given: bool
) -> Side:
    """Return the side of the stamps. `shown` is what a register or a counter has shown."""
    stated, source = stated_side(stamps, plan), sample.table.source
    if stated and (plan.having("end", "day_column") or stamps.are_intervals):
        return stated  # The file gives whole intervals, whatever a flag says.
    # What the file states beats the side of an earlier reading, but not one that the user gives.
    stated_anew = stated if plan.stamps == start.earlier.stamps and not is_given else None
    if side := stated_anew or plan.stamps or shown or stated:
        return side
    question = Question(
        f"The stamps of {source.path} may mark the start or the end of their intervals.",
        [Candidate.giving(description, stamps=side) for side, description in SIDES.items()],
    )
    if plan.having("day_column"):
        raise question  # The columns are out of order, so midnight may open or close a day.
    if plan.cumulative is True or plan.states or plan.first_timestamp or sample.is_empty:
        return "start"
    step, first = sample.parts.grid.resolution, stamps.moments.sort_values()[:3]
    if len(first) == 3 and step < first[1] - first[0] == first[2] - first[1] <= HOUR:
        step = first[1] - first[0]  # The meter began with longer intervals.
    opens, closes = _run_of_days(stamps, plan, step)
    if not opens or step == DAY or stamps.moments.max() - stamps.moments.min() < DAY - step:
        return "start"
    if start.predates_plans:
        text = (
            "The stamps of {name} may end their intervals, but count as starts, as they did before. "
            "If they end them, fit again with {data.stamps:end}."
        )
        source.note("stamps_as_before", Message(text, name=source.name), "warning" if closes else "note")
        return "start"
    # Whole days in UTC look the same an hour east of it, and a program's table may be cut at any hour.
    is_utc = bool(stamps.moments.tz) and stamps.moments.min().tz_convert("UTC").strftime("%H%M") == "0000"
    if closes and not is_utc and not (source.is_typed and step >= HOUR):
        text = (
            "The stamps of {name} run from a step after midnight to midnight, so they end their intervals. "
            "{data.stamps:start} overrides that."
        )
        source.note("stamps_end", Message(text, name=source.name))
        return "end"
    if not closes and (step >= HOUR or source.is_typed):
        return "start"
    if not start.earlier.stamps:
        raise question
    return start.earlier.stamps


def _run_of_days(stamps: Stamps, plan: TablePlan, step: pd.Timedelta) -> tuple[bool, bool]:
    """Tell whether the first stamp is a step after midnight, and whether the last is at midnight."""
    ends = stamps.moments.sort_values()[[0, -1]]
    clocks = [ends.tz_localize(None)]
    if clocks[0][0] == clocks[0][0].normalize() and not stamps.varying_offsets:
        return False, False
    if stamps.varying_offsets:
        clocks.append(clocks[0] + HOUR)
    if plan.timezone and (zone := written_zone(stamps, plan)):
        instants = ends if ends.tz else localise_plainly(ends, zone).tz_localize("UTC")
        clocks.append(instants.tz_convert(plan.timezone).tz_localize(None))
    if any(first == first.normalize() for first, _ in clocks):
        return False, False
    return any(first - step == first.normalize() for first, _ in clocks), any(
        last == last.normalize() for _, last in clocks
    )


def with_states(sample: Sample, plan: TablePlan, resolution: str | None) -> TablePlan:
    """Recognise rows that come at any time, and choose the step that they are averaged over."""
    if plan.states is False or sample.is_empty:
        return plan
    filled = sample.readings.only(has_values(sample.readings.values))
    if not plan.states and (len(filled.stamps.moments) < FEWEST_STATES or not _are_irregular(filled)):
        return plan
    times = filled.stamps.times[filled.series == filled.series[0]].sort_values()
    minutes = 60 if (times[1:] - times[:-1]).median() > 15 * MINUTE else 15
    minutes = gcd(minutes, parse_resolution(resolution) // MINUTE) if resolution else minutes
    return replace(plan, states=True, step=plan.step or describe_duration(minutes * MINUTE))


def _are_irregular(filled: Readings) -> bool:
    stamps = filled.stamps
    distances = pd.Series(np.diff(stamps.moments.sort_values().tz_localize(None)))
    if (
        (distances.nunique() <= 2 and distances.min() > MINUTE)
        or distances.median() > 6 * HOUR
        or stamps.step
    ):
        return False
    step = find_step(filled)
    if step <= MINUTE and (distances > 2 * step).sum() >= 10 and distances.sum() > 2 * step * len(distances):
        return True  # It reports at a steady pace, but only while its state changes.
    is_steady = distances.value_counts().max() > 0.9 * len(distances)
    return not is_steady and (
        bool(DAY % step) or np.mean(np.abs(grid_offsets(stamps, stamps, step)) > most_jitter(step)) > 0.2
    )


def ignored_changes(readings: Readings) -> pd.DatetimeIndex:
    """Return the days on which the consumers' clock changes, but the stamps go on as on any day."""
    stamps, plan = readings.stamps, readings.plan
    if (
        not plan.timezone
        or plan.file_timezone
        or stamps.moments.tz
        or stamps.zone
        or plan.states
        or stamps.season is not None
    ):
        return pd.DatetimeIndex([])
    clock = stamps.moments - (MINUTE if readings.are_ends else 0 * MINUTE)
    skipped, doubled = is_skipped(clock, plan.timezone), is_doubled(clock, plan.timezone)
    if stamps.are_dates or not (skipped | doubled).any():
        return pd.DatetimeIndex([])
    rows = np.flatnonzero((skipped | doubled)[stamps.codes])
    marks = pd.DataFrame({"time": clock[stamps.codes[rows]], "series": readings.series[rows]})
    marks["is_odd"] = np.where(
        skipped[stamps.codes[rows]],
        np.nan_to_num(readings.values[rows]).any(axis=1),
        ~marks.duplicated(keep=False),
    )
    by_day = marks.groupby(marks["time"].dt.normalize())["is_odd"].mean()
    # A day of 23 or 25 hours shows that the stamps follow the clock.
    counts = pd.Series(clock.normalize()[stamps.codes]).value_counts()
    is_odd = (by_day > 0.5) & (counts[by_day.index] == counts.median())
    return pd.DatetimeIndex(by_day.index[is_odd] if is_odd.all() else [])


def with_summer_time(sample: Sample, plan: TablePlan) -> TablePlan:
    """Find the clock of stamps that ignore a clock change. Load follows the consumers' clock, which tells."""
    readings = replace(sample.readings, plan=plan)
    if plan.first_timestamp or not plan.timezone or not len(days := ignored_changes(readings)):
        return _with_local_midnights(sample, plan)
    parts = sample.read_with(timezone=None).parts
    load = parts.load[sample.rows_of(plan)]
    load = np.diff(load, axis=1, prepend=np.nan) if plan.cumulative and not plan.daily_restart else load
    total = pd.DataFrame(load.T, parts.grid.clock(np.arange(load.shape[1])))
    total = (total / total.abs().mean()).mean(axis=1)
    misfits = pd.DataFrame([_misfits(total, day, plan.timezone) for day in days])
    stays, moves, fit = misfits.mean().fillna(0)
    has_shape = fit > 0.7
    # A load that is flat, or has no day on one side of the change, has no clock to get wrong.
    if not fit or (has_shape and stays <= 0.8 * moves):
        text = (
            "The stamps of {name} ignore a clock change, but the load's daily shape does not move, so they "
            "count as local time. {data.file_timezone} names another clock."
        )
        sample.table.source.note("local_clock", Message(text, name=sample.table.source.name))
        return replace(plan, file_timezone=plan.timezone)
    standard = standard_time(plan.timezone, days[0].year)
    lowest_hour = total.groupby(total.index.hour).mean().idxmin()
    is_clear = standard == "UTC" or (
        abs(min(season_offsets(plan.timezone))) >= FAR_FROM_UTC and lowest_hour <= 5
    )
    if has_shape and moves <= 0.8 * stays and is_clear:
        return in_standard_time(sample.table, plan, standard)
    clocks = {
        standard: "standard time all year",
        plan.timezone: "the local clock, with 24 hours on every day",
        "UTC": "UTC",
    }
    raise Question(
        f"The stamps of {sample.table.source.path} ignore the clock change on {days[0]:%Y-%m-%d}.",
        [Candidate.giving(description, file_timezone=zone) for zone, description in clocks.items()],
    )


def in_standard_time(table: Table, plan: TablePlan, zone: str) -> TablePlan:
    text = f"The stamps of {table.source.name} ignore summer time, so they are read as {zone} all year."
    table.source.note("standard_time", text)
    return replace(plan, file_timezone=zone)


def _misfits(load: pd.Series, day: pd.Timestamp, zone: str) -> tuple[float, float, float]:
    """Compare the daily shape before and after a clock change: as it is, and moved by the change's hour.

    Returns both misfits, and the correlation of the shapes.
    """
    weeks = (load[day - 14 * DAY : day - MINUTE], load[day + DAY : day + 15 * DAY - MINUTE])
    before, after = (
        week.groupby(week.index.hour).mean().reindex(range(24)).interpolate(limit_direction="both")
        for week in weeks
    )
    if not min(before.std(), after.std()) > 0 or before.hasnans or after.hasnans:
        return np.nan, np.nan, np.nan
    is_spring = (day + 2 * DAY).tz_localize(zone).utcoffset() > (day - DAY / 2).tz_localize(zone).utcoffset()
    stays, moves = (np.corrcoef(before, np.roll(after, hours))[0, 1] for hours in (0, 1 if is_spring else -1))
    return 1 - stays, 1 - moves, max(stays, moves)


def _with_local_midnights(sample: Sample, plan: TablePlan) -> TablePlan:
    """Take daily stamps such as 22:00 UTC for midnight in a zone east of it."""
    moments = sample.readings.stamps.moments
    if plan.timezone or zone_of(moments) != "UTC" or sample.is_empty or sample.parts.grid.resolution < DAY:
        return plan
    if not ((moments.hour > 12) & (moments.minute % 15 == 0)).all():
        return plan
    text = (
        "Took the daily stamps of {name} for local midnight, so each starts the next day. "
        "{data.timezone:UTC} keeps their dates."
    )
    sample.table.source.note("local_midnight", Message(text, name=sample.table.source.name))
    return replace(plan, timezone=offset_name((DAY - (moments - moments.normalize()).min()) // MINUTE))
