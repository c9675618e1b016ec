"""From clock times to instants: zones, clock changes, and the side of the stamps."""

import numpy as np
import pandas as pd

from datamodules.errors import list_names
from datamodules.panel.timegrid import DAY, HOUR, offset_name
from datamodules.readers.columns.layouts import Readings
from datamodules.readers.conventions import Conventions
from datamodules.readers.times.stamps import SUMMER, UNMARKED, Stamps
from datamodules.readers.times.zones import zone_of

SUNDAY = 6
CHANGE_MONTHS = (3, 4, 9, 10, 11)


def marks_ends(stamps: Stamps, conventions: Conventions) -> bool:
    return not stamps.settled and (conventions.stamps or stamps.side) == "end"


def interval_starts(
    readings: Readings, step: pd.Timedelta, conventions: Conventions, repairs: list[str]
) -> tuple[pd.DatetimeIndex, str | None]:
    """Return the starts (UTC if a zone is known, NaT where they do not exist) and the consumers' zone."""
    stamps, times, name = readings.stamps, readings.stamps.times, readings.source.name
    back = step if marks_ends(stamps, conventions) else pd.Timedelta(0)
    zone = written_zone(stamps, conventions, back)
    timezone = conventions.timezone or zone
    if step == DAY:
        # Local days have 23 to 25 hours, so daily data stay on the clock.
        if stamps.varying_offsets:
            return times.tz_localize(None).ceil("D") - back, None
        local = times.tz_convert(timezone) if times.tz and not times.equals(times.normalize()) else times
        clock = local.tz_localize(None)
        late = clock - clock.normalize() > DAY - 10 * HOUR / 60  # jitter around midnight
        days = clock.normalize() if late.all() else clock.normalize() + late * DAY.to_timedelta64()
        return days - back, None
    if zone is None:
        return (times if stamps.days is None else _numbered_on_the_clock(readings, repairs)) - back, None
    if times.tz is not None:
        if stamps.varying_offsets and not conventions.timezone:
            repairs.append(
                f"The offsets in {name} change, and name no zone. The calendar uses {timezone} all year; "
                "add --data.timezone to follow the local clock."
            )
        return times.tz_convert(None) - back, timezone
    if stamps.zone and not conventions.file_timezone and zone != conventions.timezone:
        repairs.append(
            f"Took the times in {name} as {zone}, going by the file. --data.file_timezone overrides that, "
            "and --data.timezone says where the consumers live."
        )
    starts, by_order = _localise(times - back, readings, zone)
    if back:
        # At a clock change, files label an interval by the clock at its end, or by its start plus a step.
        ends, ends_by_order = _localise(times, readings, zone)
        if ends.nunique() > starts.nunique():
            starts, by_order = ends - back, ends_by_order
    if stamps.days is not None:
        counted = _counts_elapsed_time(readings, zone, step)
        midnights = localise_plainly(stamps.days, zone)
        starts = starts.where(~counted, midnights + (times - stamps.days) - back)
        by_order = by_order & ~counted
    if by_order.any():
        repairs.append(
            f"The clock change on {list_names(times[by_order].strftime('%Y-%m-%d').unique(), 3)} doubles an "
            f"hour, unmarked in {name}. The order of the rows decided which is summer time."
            + ("" if _in_order(readings) else " They are not in order of time, so the two may be swapped.")
        )
    return starts, timezone


def _in_order(readings: Readings) -> bool:
    """Return whether the times of the first series mostly rise or mostly fall."""
    changes = np.sign(np.diff(readings.stamps.times[readings.series == readings.series[0]].asi8))
    return bool(abs(changes.sum()) >= 0.8 * np.count_nonzero(changes))


def written_zone(stamps: Stamps, conventions: Conventions, back: pd.Timedelta) -> str | None:
    if zone := zone_of(stamps.times) or conventions.file_timezone:
        return zone
    named = stamps.zone
    if named is None or named.minutes is None or named.region == "UTC":
        return named.region if named else conventions.timezone
    # "CET" in a header may mean the local clock, or standard time all year. The clock changes tell.
    clock = stamps.times.unique() - back
    skipped = clock.tz_localize(named.region, ambiguous=True, nonexistent="NaT").isna()
    local = clock[~skipped].tz_localize(named.region, ambiguous=False)
    offsets = set((local.tz_localize(None) - local.tz_convert(None)).total_seconds() // 60)
    other_season = named.minutes + (-60 if named.summer else 60)
    follows_clock = offsets != {other_season} or named.region == conventions.timezone
    return named.region if follows_clock and not skipped.any() else offset_name(named.minutes)


def localise_plainly(clock: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Convert clock times to UTC, taking the later instant where a clock change leaves a choice."""
    standard = np.zeros(len(clock), dtype=bool)
    return clock.tz_localize(zone, ambiguous=standard, nonexistent="shift_forward").tz_convert(None)


def _localise(clock: pd.DatetimeIndex, readings: Readings, zone: str) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Return UTC, and the unmarked rows of a doubled hour. Of those, a series' first is summer time."""
    doubled = clock.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    summer, series, season = np.ones(len(clock), dtype=bool), readings.series, readings.stamps.season
    if doubled.any():
        changes = np.diff(clock[series == series[0]].asi8)
        rows = np.flatnonzero(doubled)[:: -1 if (changes < 0).sum() > (changes > 0).sum() else 1]
        issue = 0 if readings.issued is None else readings.issued.times[rows]
        groups = pd.DataFrame({"series": series[rows], "time": clock[rows], "issue": issue})
        content = pd.util.hash_pandas_object(pd.DataFrame(readings.values[rows]), index=False)
        contents = content.groupby([groups[name] for name in groups])
        # By value where the two differ, so that rows which are written twice stay together.
        differ = contents.transform("nunique") > 1
        summer[rows] = np.where(differ, content == contents.transform("first"), contents.cumcount() == 0)
    marked = np.zeros(len(clock), dtype=bool) if season is None else season != UNMARKED
    summer = np.where(marked, season == SUMMER, summer)
    return clock.tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert(None), doubled & ~marked


def _day_lengths(readings: Readings) -> pd.TimedeltaIndex:
    """Return, for each row, how far into its day the last interval with a value reaches."""
    stamps = readings.stamps
    assert stamps.days is not None
    reach = pd.Series(stamps.times - stamps.days + stamps.step).where(~np.isnan(readings.values).all(axis=1))
    return pd.TimedeltaIndex(reach.groupby(stamps.days).transform("max"))


def _counts_elapsed_time(readings: Readings, zone: str, step: pd.Timedelta) -> np.ndarray:
    """Flag rows numbered through a day of 23 or 25 hours. Others skip or repeat an hour, like the clock."""
    days = readings.stamps.days
    assert days is not None
    true_length = localise_plainly(days + DAY, zone) - localise_plainly(days, zone)
    length = _day_lengths(readings)
    if (beyond := (readings.stamps.times - days >= DAY) & (length > true_length) & (length > DAY)).any():
        filled = beyond & np.nan_to_num(readings.values).any(axis=1)
        if filled.any():
            problem = f"has a 25th hour, which that day lacks in {zone}. Check --data.timezone."
            raise readings.refusal(int(np.argmax(filled)), problem)
    return np.asarray((true_length != DAY) & (length != DAY) & (length <= true_length) & (step <= HOUR))


def _numbered_on_the_clock(readings: Readings, repairs: list[str]) -> pd.DatetimeIndex:
    """Return numbered intervals' clock times without a zone: a 23- or 25-hour day changes at 02:00."""
    times, days = readings.stamps.times, readings.stamps.days
    assert days is not None
    length = _day_lengths(readings)
    long = length > DAY
    could_change = (days.day_of_week == SUNDAY) & days.month.isin(CHANGE_MONTHS)
    short = (length == DAY - HOUR) & could_change & (days < days.max())
    if (long | short).any():
        repairs.append(
            f"{readings.source.name} has days of 23 or 25 hours "
            f"({list_names(days[long | short].unique().date, 3)}), "
            "taken to change at 02:00. Add --data.timezone to place them exactly."
        )
    shift = (short & (times - days >= 2 * HOUR)).astype(int) - (long & (times - days >= 3 * HOUR))
    return times + shift * HOUR.to_timedelta64()
