"""A column of timestamps, as written, to times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from metercast.datamodules.messages import Message, Text
from metercast.datamodules.panel.timegrid import DAY, HOUR, MINUTE, offset_name
from metercast.datamodules.readers.conventions import DateOrder
from metercast.datamodules.readers.parsing import dates
from metercast.datamodules.readers.parsing.zones import NamedZone, find_zone, offset_minutes
from metercast.datamodules.readers.table import Source, as_text, factorize

SUMMER, STANDARD, UNMARKED = 1, 0, -1
REPEAT_MARKS = ("dst", "*", "x", "b")
"""On a few rows, they mark the second of two equal clock times."""
NOT_A_TIME = Message(
    "is not a time like the others. "
    "Write it like 2024-03-01 13:00, or name the right column with {data.time_column}."
)


@dataclass(frozen=True)
class Stamps:
    """The times of a table's rows. Many rows share a time, so most work is done on the distinct ones."""

    moments: pd.DatetimeIndex
    """The distinct times. They have a zone if the file says which instants it means."""
    codes: np.ndarray
    """Each row's index into `moments`."""
    varying_offsets: bool = False
    """Whether the offsets change and fit no named zone. The zone of `moments` is then the smallest."""
    zone: NamedZone | None = None
    """What the file says that its clock times are in."""
    season: np.ndarray | None = None
    """SUMMER, STANDARD or UNMARKED, for rows in a doubled hour."""
    ends_days: bool = False
    """Whether days close with 24:00, and none opens with 00:00."""
    are_intervals: bool = False
    """Whether the file gives whole intervals, so that `times` are their starts."""
    step: pd.Timedelta | None = None
    """The length of an interval, where the layout gives it."""
    days: pd.DatetimeIndex | None = None
    """Each row's midnight, where intervals are numbered within the local day. `times` count on from it."""
    lengths: pd.TimedeltaIndex | None = None
    """How long each row says that its interval is."""

    @classmethod
    def of(cls, times: pd.DatetimeIndex, codes: np.ndarray | None = None, **facts: Any) -> "Stamps":
        """Return the stamps of `times[codes]`."""
        codes, is_used = np.arange(len(times)) if codes is None else codes, np.zeros(len(times), bool)
        is_used[codes] = True
        numbers, moments = pd.factorize(times[is_used], use_na_sentinel=False)
        codes = codes if len(moments) == len(times) else numbers[is_used.cumsum() - 1][codes]
        return cls(moments, codes, **facts)

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return self.moments.take(self.codes)

    @property
    def are_dates(self) -> bool:
        clock = self.moments.tz_localize(None)  # In a zone, midnight may not exist.
        return bool(clock.equals(clock.normalize()))

    def at(self, times: pd.DatetimeIndex, codes: np.ndarray | None = None, **facts: Any) -> "Stamps":
        """Return these stamps moved to `times[codes]`."""
        moved = self.of(times, codes)
        return replace(self, moments=moved.moments, codes=moved.codes, **facts)

    def take(self, rows: np.ndarray) -> "Stamps":
        by_row = {"season": self.season, "days": self.days, "lengths": self.lengths}
        taken = {name: values[rows] for name, values in by_row.items() if values is not None}
        return self.at(self.moments, self.codes[rows], **taken)


class _Fault(Exception):
    def __init__(self, wrong: np.ndarray, problem: Text) -> None:
        self.wrong, self.problem = wrong, problem


def parse_stamps(
    source: Source, column: pd.Series, order: DateOrder | None, zone: str | None = None
) -> Stamps:
    """Parse each distinct cell once. The user's `zone` says what an abbreviation such as CST stands for."""
    codes, distinct = factorize(column)
    try:
        if pd.api.types.is_datetime64_any_dtype(distinct):
            stamps = Stamps.of(_clip_years(pd.DatetimeIndex(distinct).as_unit("us")))
        else:
            stamps = _parse_iso(text := as_text(distinct)) or _parse_text(text.tolist(), order or "ymd", zone)
        if stamps.moments.hasnans:
            raise _Fault(stamps.times.isna(), NOT_A_TIME)
    except _Fault as fault:
        row = int(np.argmax(fault.wrong[codes]))
        raise source.refusal(column.index[row], column.iloc[row], fault.problem) from None
    is_plain = len(stamps.moments) == len(distinct) and stamps.season is None
    return replace(stamps, codes=codes) if is_plain else stamps.take(codes)


def _parse_iso(text: pd.Series) -> Stamps | None:
    try:
        times = pa.array(text).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return Stamps.of(_clip_years(pd.DatetimeIndex(times)))


def with_dates_swapped(stamps: Stamps) -> Stamps:
    """Swap day and month in the first 12 days of each month."""
    codes, days = pd.factorize(stamps.moments.tz_localize(None).normalize())
    swapped = pd.to_datetime(days.strftime("%Y-%d-%m"), format="%Y-%m-%d", errors="coerce")
    return stamps.at(stamps.moments + (days.where(days.day > 12, swapped) - days)[codes], stamps.codes)


def closing_midnights(stamps: Stamps) -> tuple[np.ndarray, float]:
    """Flag the rows at 00:00 that come last among those of their date, and give their share of midnights."""
    codes, distinct = stamps.codes, stamps.moments.tz_localize(None)
    changes = np.flatnonzero(np.diff(codes, prepend=-1))
    midnights = np.flatnonzero((distinct == distinct.normalize())[codes[changes]])
    times, before, after = (distinct[codes[changes.take(midnights + way, mode="clip")]] for way in (0, -1, 1))
    late_on_same_day = (before - times >= 22 * HOUR) & (before - times < DAY)
    closing = late_on_same_day & ((after - times > DAY) | (after == times))
    rows = np.isin(np.arange(len(changes)), midnights[closing]).repeat(np.diff(changes, append=len(codes)))
    return rows, closing.sum() / max(1, len(midnights))


def _clip_years(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Clip times, as zones fail near the years 1 and 9999. They stay far enough off to be refused later."""
    if times.tz is not None:
        return _clip_years(times.tz_convert(None)).tz_localize("UTC").tz_convert(times.tz)
    earliest, latest = np.datetime64("1800-01-01"), np.datetime64("2250-01-01")
    return pd.DatetimeIndex(np.clip(times.to_numpy(), earliest, latest))


def _parse_text(texts: list[str], order: DateOrder, zone: str | None) -> Stamps:
    found = [dates.match_stamp(text) for text in texts]
    seconds = np.array([dates.seconds_of_day(match) if match else np.nan for match in found], float)
    if np.isnan(seconds).any():
        raise _Fault(np.isnan(seconds), NOT_A_TIME)
    matches = list(filter(None, found))
    offsets = np.array([match["offset"] and offset_minutes(match["offset"]) for match in matches], float)
    # In "00:00-01:00, 01:00-02:00" the second time ends the interval, and is no offset.
    lengths = (-offsets - seconds / 60) % 1440
    as_intervals = len(set(seconds)) > 1 and (offsets <= 0).all() and np.mean(lengths == lengths[0]) > 0.9
    if as_intervals:
        offsets[:] = np.nan
    names = pd.Series([(match["zone"] or match["half"] or "").lower() for match in matches])
    zones = _zones(names.where(np.isnan(offsets) | names.str.contains("/"), ""), zone)

    day_codes, written_days = pd.factorize(pd.Series([match["date"] for match in matches]))
    within_day = pd.to_timedelta(seconds, unit="s").as_unit("us")
    days = dates.read_dates(list(written_days))[order]
    if days.hasnans:
        raise _Fault(days.isna()[day_codes], NOT_A_TIME)
    stamps = _with_zones(_clip_years(days).take(day_codes) + within_day, offsets, names, zones)
    are_intervals = bool(as_intervals) or 2 * sum(bool(match["until"]) for match in matches) > len(matches)
    return replace(
        stamps, are_intervals=are_intervals, ends_days=bool((seconds == 86_400).any() and seconds.all())
    )


def _zones(names: pd.Series, users_zone: str | None) -> dict[str, NamedZone]:
    zones = {}
    for name in sorted(set(names) - {"", "a", *REPEAT_MARKS}):
        if not (zone := find_zone(name, users_zone)):
            problem = "is in an unknown or ambiguous zone, {name}. Name it with {data.file_timezone}."
            raise _Fault((names == name).to_numpy(), Message(problem, name=name.upper()))
        zones[name] = zone
    return zones


def _with_zones(
    clock: pd.DatetimeIndex, offsets: np.ndarray, names: pd.Series, zones: dict[str, NamedZone]
) -> Stamps:
    named_offsets = names.map({name: zone.minutes for name, zone in zones.items()}).astype(float)
    minutes = np.where(np.isnan(offsets), named_offsets, offsets)
    regions = sorted({zone.region for zone in zones.values()}, key=lambda region: region == "UTC")
    known = ~np.isnan(minutes)
    if (np.abs(minutes) > 14 * 60).any():
        raise _Fault(np.abs(minutes) > 14 * 60, NOT_A_TIME)
    if known.all():
        return _instants(clock, minutes.astype(np.int64), regions[0] if regions else None)
    if not np.isnan(offsets).all() or len(regions) > 1 or "UTC" in regions:
        rare = known if known.mean() < 0.5 else ~known
        wrong = rare if known.any() else (names != names[0]).to_numpy()
        raise _Fault(wrong, "differs from the other times: write all with an offset, or none.")
    season = names.map({name: zone.summer for name, zone in zones.items() if zone.minutes is not None})
    season = season.astype(float).mask(names == "a", SUMMER).fillna(UNMARKED).to_numpy(np.int8, copy=True)
    if (marked := names.isin(REPEAT_MARKS).to_numpy()).any():
        season = np.where(marked == (marked.mean() < 0.2), STANDARD, SUMMER).astype(np.int8)
    zone = NamedZone(regions[0]) if regions else None
    return Stamps.of(clock, zone=zone, season=season if (season != UNMARKED).any() else None)


def _instants(clock: pd.DatetimeIndex, minutes: np.ndarray, region: str | None) -> Stamps:
    instants = (clock - minutes * MINUTE.to_timedelta64()).tz_localize("UTC")
    if region and instants.tz_convert(region).tz_localize(None).equals(clock):
        return Stamps.of(instants.tz_convert(region))
    least = int(minutes.min())
    return Stamps.of(instants.tz_convert(offset_name(least)), varying_offsets=bool(minutes.max() > least))
