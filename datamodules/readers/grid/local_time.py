"""From clock times to instants: zones, clock changes, and the side of the stamps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import list_names
from metercast.datamodules.panel.timegrid import DAY, HOUR, MINUTE, offset_name
from metercast.datamodules.readers.columns.layouts import Readings
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.table import Source
from metercast.datamodules.readers.times.stamps import SUMMER, UNMARKED, Stamps
from metercast.datamodules.readers.times.zones import zone_of

SUNDAY = 6
CHANGE_MONTHS = (3, 4, 9, 10, 11)


def marks_ends(readings: Readings) -> bool:
    side = readings.source.conventions.stamps or readings.stamps.side
    return side == "end" and not readings.stamps.settled


def warn_of_side(readings: Readings, local: pd.DatetimeIndex, step: pd.Timedelta) -> None:
    """Warn of stamps from a step after midnight to midnight. `local` are the first and the last reading's."""
    stamps, source = readings.stamps, readings.source
    if stamps.settled or stamps.side or source.conventions.stamps or step == DAY:
        return
    written = stamps.moments.sort_values()[[0, -1]].tz_localize(None)
    clocks = [local, written, written + HOUR] if stamps.varying_offsets else [local, written]
    opening = [first for first, _ in clocks if first - step == first.normalize()]
    if opening and any(last == last.normalize() for _, last in clocks):
        run = f"The stamps of {source.name} run from {opening[0]:%H:%M} to midnight, yet count as starts."
        source.warn(f"{run} If they end their intervals, --data.stamps end says so.")


def interval_starts(readings: Readings, step: pd.Timedelta) -> tuple[Stamps, str | None]:
    """Return the starts (UTC if a zone is known, NaT where they do not exist) and the consumers' zone."""
    stamps, source, conventions = readings.stamps, readings.source, readings.source.conventions
    back = step if marks_ends(readings) else pd.Timedelta(0)
    zone = written_zone(stamps, conventions, back)
    timezone = conventions.timezone or zone
    if step == DAY:
        # Local days have 23 to 25 hours, so daily data stay on the clock.
        return Stamps.of(_local_days(stamps, source) - back, stamps.codes), None
    if zone is None and stamps.days is not None:
        return Stamps.of(_numbered_on_the_clock(readings) - back), None
    if zone is None or stamps.moments.tz:
        if stamps.varying_offsets and not conventions.timezone:
            source.note(
                f"The offsets in {source.name} change, and name no zone. The calendar uses {timezone} all "
                "year; add --data.timezone to follow the local clock."
            )
        times = stamps.moments.tz_convert(None) if zone else stamps.moments
        return Stamps(times - back, stamps.codes), timezone
    if stamps.zone and not conventions.file_timezone and zone != conventions.timezone:
        source.note(
            f"Took the times in {source.name} as {zone}, going by the file. --data.file_timezone overrides "
            "that, and --data.timezone says where the consumers live."
        )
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
            f"The clock change on {days} doubles an hour, unmarked in {source.name}. The order of the rows "
            "decided which is summer time."
            + ("" if abs(_direction(readings)) >= 0.8 else " They are not in order, so they may be swapped.")
        )
    return starts, timezone


def _local_days(stamps: Stamps, source: Source) -> pd.DatetimeIndex:
    """Return the day that each daily stamp stands for."""
    times, conventions = stamps.moments, source.conventions
    if stamps.varying_offsets:
        return times.tz_localize(None).ceil("D")
    if not times.equals(times.normalize()):
        if conventions.file_timezone and not times.tz:
            times = localise_plainly(times, conventions.file_timezone).tz_localize("UTC")
        times = times.tz_convert(conventions.timezone or times.tz) if times.tz else times
    clock = times.tz_localize(None)
    is_evening = ((clock.hour > 12) & (clock.minute % 15 == 0)).any()
    if is_evening and zone_of(times) == "UTC" and not conventions.timezone:
        source.warn(
            f"Took daily stamps in {source.name} such as {clock.max():%H:%M} UTC for local midnight, so each "
            "starts the next day. --data.timezone UTC keeps their dates."
        )
        return clock.round("D")
    late = clock - clock.normalize() > DAY - 10 * MINUTE  # jitter around midnight
    return clock.normalize() if late.all() else clock.normalize() + late * DAY.to_timedelta64()


def _on_the_ends_clock(stamps: Stamps, step: pd.Timedelta, zone: str) -> Stamps:
    """Mend a row such as 02:00 to 01:15, whose start is still on the clock before a change."""
    if stamps.lengths is None or not len(rows := np.flatnonzero(abs(stamps.lengths - step) == HOUR)):
        return stamps
    times = stamps.times.to_numpy(copy=True)
    written, mended = stamps.times[rows], stamps.times[rows] + stamps.lengths[rows] - step
    wrong = _is_doubled(mended, zone) & ~_is_doubled(written, zone) & (mended < written)
    wrong |= _is_skipped(written, zone) & ~_is_skipped(mended, zone)
    times[rows[wrong]] = mended[wrong]
    return stamps.at(pd.DatetimeIndex(times))


def _is_skipped(clock: pd.DatetimeIndex, zone: str) -> np.ndarray:
    return clock.tz_localize(zone, ambiguous=True, nonexistent="NaT").isna()


def _is_doubled(clock: pd.DatetimeIndex, zone: str) -> np.ndarray:
    return clock.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()


def _direction(readings: Readings) -> float:
    """Return 1 if the times of the first series only rise, -1 if they only fall, and else what is between."""
    stamps = readings.stamps
    changes = np.sign(np.diff(stamps.moments.asi8[stamps.codes[readings.series == readings.series[0]]]))
    return float(changes.sum() / max(1, np.count_nonzero(changes)))


def written_zone(stamps: Stamps, conventions: Conventions, back: pd.Timedelta) -> str | None:
    if zone := zone_of(stamps.moments) or conventions.file_timezone:
        return zone
    named = stamps.zone
    if named is None or named.minutes is None or named.region == "UTC":
        return named.region if named else conventions.timezone
    # "CET" in a header may mean the local clock, or standard time all year. The clock changes tell.
    clock = stamps.moments - back
    skipped = _is_skipped(clock, named.region)
    local = clock[~skipped].tz_localize(named.region, ambiguous=False)
    offsets = set((local.tz_localize(None) - local.tz_convert(None)).total_seconds() // 60)
    other_season = named.minutes + (-60 if named.summer else 60)
    follows_clock = offsets != {other_season} or named.region == conventions.timezone
    return named.region if follows_clock and not skipped.any() else offset_name(named.minutes)


def localise_plainly(clock: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Convert clock times to UTC, taking the later instant where a clock change leaves a choice."""
    return clock.tz_localize(zone, ambiguous=False, nonexistent="shift_forward").tz_convert(None)


def _localise(readings: Readings, back: pd.Timedelta, zone: str) -> tuple[Stamps, np.ndarray]:
    """Return UTC, and the unmarked rows of a doubled hour. Of those, a series' first is summer time."""
    stamps, clock = readings.stamps, readings.stamps.moments - back
    summer, standard = (clock.tz_localize(zone, first, nonexistent="NaT") for first in (True, False))
    codes, unmarked = stamps.codes.astype(np.int32), _is_doubled(clock, zone)[stamps.codes]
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
            problem = f"has a 25th hour, which that day lacks in {zone}. Check --data.timezone."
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
            f"{readings.source.name} has days of 23 or 25 hours "
            f"({list_names(days[long | short].unique().date, 3)}), "
            "taken to change at 02:00. Add --data.timezone to place them exactly."
        )
    shift = (short & (times - days >= 2 * HOUR)).astype(int) - (long & (times - days >= 3 * HOUR))
    return times + shift * HOUR.to_timedelta64()
