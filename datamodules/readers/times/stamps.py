"""A column of timestamps, as written, to times."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from metercast.datamodules.panel.timegrid import DAY, MINUTE, offset_name
from metercast.datamodules.readers.conventions import Conventions, Side
from metercast.datamodules.readers.table import Source, as_text, factorize
from metercast.datamodules.readers.times import dates
from metercast.datamodules.readers.times.zones import NamedZone, find_zone, offset_minutes

SUMMER, STANDARD, UNMARKED = 1, 0, -1
REPEAT_MARKS = ("dst", "*", "x", "b")
"""On a few rows, they mark the second of two equal clock times."""
NOT_A_TIME = (
    "is not a time like the others. Write it like 2024-03-01 13:00, or name the right column "
    "with --data.time_column."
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
    side: Side | None = None
    """What the file suggests that a stamp marks."""
    settled: bool = False
    """Whether the file gives whole intervals, so that `times` are their starts whatever the flags say."""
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
        return self.moments.equals(self.moments.normalize())

    def at(self, times: pd.DatetimeIndex, codes: np.ndarray | None = None, **facts: Any) -> "Stamps":
        """Return these stamps moved to `times[codes]`."""
        moved = self.of(times, codes)
        return replace(self, moments=moved.moments, codes=moved.codes, **facts)

    def take(self, rows: np.ndarray) -> "Stamps":
        by_row = {"season": self.season, "days": self.days, "lengths": self.lengths}
        taken = {name: values[rows] for name, values in by_row.items() if values is not None}
        return self.at(self.moments, self.codes[rows], **taken)


class _Fault(Exception):
    def __init__(self, wrong: np.ndarray, problem: str) -> None:
        self.wrong, self.problem = wrong, problem


def parse_stamps(source: Source, column: pd.Series, consecutive: bool = True) -> Stamps:
    """Parse each distinct cell once. Days that are not `consecutive` say less about their order."""
    codes, distinct = factorize(column)
    try:
        if pd.api.types.is_datetime64_any_dtype(distinct):
            stamps = Stamps.of(_clip_years(pd.DatetimeIndex(distinct).as_unit("us")))
        else:
            stamps = _parse_iso(text := as_text(distinct)) or _parse_text(source, text.tolist(), consecutive)
        if stamps.moments.hasnans:
            raise _Fault(stamps.times.isna(), NOT_A_TIME)
    except _Fault as fault:
        row = int(np.argmax(fault.wrong[codes]))
        raise source.refusal(column.index[row], column.iloc[row], fault.problem) from None
    stamps = _with_dates_mended(source, stamps) if consecutive else stamps
    is_plain = len(stamps.moments) == len(distinct) and stamps.season is None
    return replace(stamps, codes=codes) if is_plain else stamps.take(codes)


def _parse_iso(text: pd.Series) -> Stamps | None:
    try:
        times = pa.array(text).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return Stamps.of(_clip_years(pd.DatetimeIndex(times)))


def _with_dates_mended(source: Source, stamps: Stamps) -> Stamps:
    """Swap day and month back where a spreadsheet has swapped them: in the first 12 days of each month."""
    if stamps.moments.tz:
        return stamps
    codes, days = pd.factorize(stamps.moments.normalize())
    swapped = pd.to_datetime(days.strftime("%Y-%d-%m"), format="%Y-%m-%d", errors="coerce")
    mended = days.where(days.day > 12, swapped)
    before, after = (int((np.diff(dates.sort_values()) > DAY).sum()) for dates in (days, mended))
    if days.day.max() <= 12 or before <= 2 * after or after > len(days) / 10:
        return stamps
    source.note(f"Swapped day and month back in days 1 to 12 of {source.name}, as the sequence shows.")
    return stamps.at(stamps.moments + (mended - days)[codes], stamps.codes)


def _clip_years(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Clip times, as zones fail near the years 1 and 9999. They stay far enough off to be refused later."""
    if times.tz is not None:
        return _clip_years(times.tz_convert(None)).tz_localize("UTC").tz_convert(times.tz)
    earliest, latest = np.datetime64("1800-01-01"), np.datetime64("2250-01-01")
    return pd.DatetimeIndex(np.clip(times.to_numpy(), earliest, latest))


def _parse_text(source: Source, texts: list[str], consecutive: bool) -> Stamps:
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
    zones = _zones(names.where(np.isnan(offsets) | names.str.contains("/"), ""), source.conventions)

    day_codes, written_days = pd.factorize(pd.Series([match["date"] for match in matches]))
    within_day = pd.to_timedelta(seconds, unit="s").as_unit("us")

    def stamps_on(days: pd.DatetimeIndex) -> Stamps:
        return _with_zones(_clip_years(days).take(day_codes) + within_day, offsets, names, zones)

    # Abbreviations such as EDT must agree with their region's clock on these dates.
    days = _choose_days(source, list(written_days), consecutive, lambda on: not stamps_on(on).varying_offsets)
    if days.hasnans:
        raise _Fault(days.isna()[day_codes], NOT_A_TIME)
    settled = bool(as_intervals) or 2 * sum(bool(match["until"]) for match in matches) > len(matches)
    closes_days = (seconds == 86_400).any() and not (seconds == 0).any()
    return replace(stamps_on(days), settled=settled, side="end" if closes_days else None)


def _choose_days(source: Source, written: list[str], consecutive: bool, fits: dates.Test) -> pd.DatetimeIndex:
    readings, conventions = dates.read_dates(written), source.conventions
    if conventions.date_order:
        return readings[conventions.date_order]
    orders = dates.possible_orders(readings, consecutive, fits)
    if len(orders) == 1 and not all(days.equals(readings["ymd"]) for days in readings.values()):
        conventions.learn("date order", orders[0])
    # With points, the day comes first in every country.
    if all(readings[order].equals(readings[orders[0]]) for order in orders) or re.match(r"\d+\.", written[0]):
        return readings[orders[0]]
    example = written[int(np.argmax(readings[orders[0]] != readings[orders[1]]))]
    doubt = f"In {source.path}, dates such as '{example}' could have the day or the month first."
    remedy = "Add --data.date_order dmy or --data.date_order mdy."
    return readings[conventions.recall("date order", f"{doubt} {remedy}")]


def _zones(names: pd.Series, conventions: Conventions) -> dict[str, NamedZone]:
    zones = {}
    for name in sorted(set(names) - {"", "a", *REPEAT_MARKS}):
        if not (zone := find_zone(name, conventions.file_timezone or conventions.timezone)):
            problem = f"is in an unknown or ambiguous zone, {name.upper()}."
            raise _Fault((names == name).to_numpy(), f"{problem} Name it with --data.file_timezone.")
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
