"""From clock times to instants: zones and clock changes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import DAY, HOUR, MINUTE
from metercast.datamodules.readers.applying.rows import Readings
from metercast.datamodules.readers.parsing.stamps import SUMMER, UNMARKED, Stamps
from metercast.datamodules.readers.parsing.zones import standard_time, zone_of
from metercast.datamodules.readers.plan import STANDARD_TIME, TablePlan

SUNDAY = 6
CHANGE_MONTHS = (3, 4, 9, 10, 11)


def written_zone(stamps: Stamps, plan: TablePlan) -> str | None:
    """Return the zone that the stamps are written in."""
    if stamps.moments.tz is None and plan.file_timezone == STANDARD_TIME:
        return plan.timezone and standard_time(plan.timezone, stamps.moments.max().year)
    return (
        zone_of(stamps.moments)
        or plan.file_timezone
        or (stamps.zone.region if stamps.zone else plan.timezone)
    )


def interval_starts(readings: Readings, step: pd.Timedelta) -> tuple[Stamps, str | None]:
    """Return the starts (UTC if a zone is known, NaT where they do not exist) and the consumers' zone."""
    stamps, source, plan = readings.stamps, readings.source, readings.plan
    back, zone = step if readings.are_ends else pd.Timedelta(0), written_zone(stamps, plan)
    timezone = plan.timezone or zone
    if step == DAY:
        # Local days have 23 to 25 hours, so daily data stay on the clock.
        return Stamps.of(_local_days(stamps, plan, readings.are_ends), stamps.codes), None
    if zone is None and stamps.days is not None:
        return Stamps.of(_numbered_on_the_clock(readings) - back), None
    if zone is None or stamps.moments.tz:
        if stamps.varying_offsets and not plan.timezone:
            problem = (
                f"The offsets in {source.name} change, and name no zone. "
                f"The calendar uses {timezone} all year. "
            )
            source.note("zone_unknown", problem + Message("Add {data.timezone} to follow the local clock."))
        times = stamps.moments.tz_convert(None) if zone else stamps.moments
        return Stamps(times - back, stamps.codes), timezone
    readings = replace(readings, stamps=_on_the_ends_clock(stamps, step, zone))
    starts, by_order = _localise(readings, back, zone)
    if back:
        # At a clock change, files label an interval by the clock at its end, or by its start plus a step.
        ends, ends_by_order = _localise(readings, pd.Timedelta(0), zone)
        if ends.moments.nunique() > starts.moments.nunique():
            starts, by_order = Stamps(ends.moments - back, ends.codes), ends_by_order
    if stamps.days is not None:
        counted = _counts_elapsed_time(readings, zone, step)
        elapsed = localise_plainly(stamps.days, zone) + (stamps.times - stamps.days) - back
        starts, by_order = Stamps.of(starts.times.where(~counted, elapsed)), by_order & ~counted
    if by_order.any():
        days = list_names(np.unique(stamps.moments[stamps.codes[by_order]].date), 3)
        source.note(
            "doubled_hour",
            f"The clock change on {days} doubles an hour, unmarked in {source.name}. The order of the rows "
            "decided which is summer time."
            + ("" if abs(_direction(readings)) >= 0.8 else " They are not in order, so they may be swapped."),
        )
    return starts, timezone


def _local_days(stamps: Stamps, plan: TablePlan, are_ends: bool) -> pd.DatetimeIndex:
    """Return the day that each daily stamp stands for."""
    times, clock = stamps.moments, stamps.moments.tz_localize(None)
    if stamps.varying_offsets and not are_ends:
        return clock.ceil("D")
    if plan.timezone and not stamps.are_dates:
        if (zone := written_zone(stamps, plan)) and not times.tz:
            times = localise_plainly(times, zone).tz_localize("UTC")
        clock = times.tz_convert(plan.timezone).tz_localize(None)
    if are_ends:
        return (clock - DAY / 2).normalize()
    late = clock - clock.normalize() > DAY - 10 * MINUTE  # jitter around midnight
    return clock.normalize() if late.all() else clock.normalize() + late * DAY.to_timedelta64()


def _on_the_ends_clock(stamps: Stamps, step: pd.Timedelta, zone: str) -> Stamps:
    """Mend a row such as 02:00 to 01:15, whose start is still on the clock before a change."""
    if stamps.lengths is None or not len(rows := np.flatnonzero(abs(stamps.lengths - step) == HOUR)):
        return stamps
    times = stamps.times.to_numpy(copy=True)
    written, mended = stamps.times[rows], stamps.times[rows] + stamps.lengths[rows] - step
    wrong = is_doubled(mended, zone) & ~is_doubled(written, zone) & (mended < written)
    wrong |= is_skipped(written, zone) & ~is_skipped(mended, zone)
    times[rows[wrong]] = mended[wrong]
    return stamps.at(pd.DatetimeIndex(times))


def is_skipped(clock: pd.DatetimeIndex, zone: str) -> np.ndarray:
    return clock.tz_localize(zone, ambiguous=True, nonexistent="NaT").isna()


def is_doubled(clock: pd.DatetimeIndex, zone: str) -> np.ndarray:
    return clock.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()


def _direction(readings: Readings) -> float:
    """Return 1 if the times of the first series only rise, -1 if they only fall, and else what is between."""
    stamps = readings.stamps
    changes = np.sign(np.diff(stamps.moments.asi8[stamps.codes[readings.series == readings.series[0]]]))
    return float(changes.sum() / max(1, np.count_nonzero(changes)))


def localise_plainly(clock: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Convert clock times to UTC, taking the later instant where a clock change leaves a choice."""
    return clock.tz_localize(zone, ambiguous=False, nonexistent="shift_forward").tz_convert(None)


def _localise(readings: Readings, back: pd.Timedelta, zone: str) -> tuple[Stamps, np.ndarray]:
    """Return UTC, and the unmarked rows of a doubled hour. Of those, a series' first is summer time."""
    stamps, clock = readings.stamps, readings.stamps.moments - back
    summer, standard = (clock.tz_localize(zone, first, nonexistent="NaT") for first in (True, False))
    codes, unmarked = stamps.codes.astype(np.int32), is_doubled(clock, zone)[stamps.codes]
    if len(rows := np.flatnonzero(unmarked)[:: -1 if _direction(readings) < 0 else 1]):
        issue = 0 if readings.issued is None else readings.issued.codes[rows]
        content = pd.util.hash_pandas_object(pd.DataFrame(readings.values[rows]), index=False)
        contents = content.groupby([readings.series[rows], codes[rows], issue + np.zeros(len(rows))])
        # By value where the two differ, so that rows which are written twice stay together.
        differ = contents.transform("nunique") > 1
        is_first = np.where(differ, content == contents.transform("first"), contents.cumcount() == 0)
        season = np.full(len(rows), UNMARKED) if stamps.season is None else stamps.season[rows]
        codes[rows] += len(clock) * ~np.where(season == UNMARKED, is_first, season == SUMMER)
        unmarked[rows] = season == UNMARKED
    return Stamps.of(summer.append(standard).tz_convert(None), codes), unmarked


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
            problem = Message(
                "has a 25th hour, which that day lacks in {zone}. Check {data.timezone}.", zone=zone
            )
            raise readings.refusal(int(np.argmax(filled)), problem)
    return np.asarray((true_length != DAY) & (length != DAY) & (length <= true_length) & (step <= HOUR))


def _numbered_on_the_clock(readings: Readings) -> pd.DatetimeIndex:
    """Return numbered intervals' clock times without a zone: a 23- or 25-hour day changes at 02:00."""
    times, days = readings.stamps.times, readings.stamps.days
    assert days is not None
    length = _day_lengths(readings)
    long = length > DAY
    could_change = (days.day_of_week == SUNDAY) & days.month.isin(CHANGE_MONTHS)
    short = (length == DAY - HOUR) & could_change & (days < days.max())
    if (long | short).any():
        readings.source.note(
            "zone_unknown",
            f"{readings.source.name} has days of 23 or 25 hours "
            f"({list_names(days[long | short].unique().date, 3)}), "
            + Message("taken to change at 02:00. Add {data.timezone} to place them exactly."),
        )
    shift = (short & (times - days >= 2 * HOUR)).astype(int) - (long & (times - days >= 3 * HOUR))
    return times + shift * HOUR.to_timedelta64()
