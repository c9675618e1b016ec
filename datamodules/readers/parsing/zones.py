"""Time zones as files name them."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import pandas as pd

from metercast.datamodules.panel.timegrid import MINUTE, iana_names, offset_name

REGIONS = """America/St_Johns America/Halifax America/New_York America/Chicago America/Denver
    America/Los_Angeles America/Anchorage Pacific/Honolulu Europe/London Europe/Lisbon Europe/Berlin
    Europe/Helsinki Africa/Johannesburg Europe/Moscow Asia/Hong_Kong Australia/Perth Asia/Tokyo Asia/Seoul
    Australia/Adelaide Australia/Sydney Pacific/Auckland"""
"""The usual region of each abbreviation."""
OTHER_REGIONS = ("America/Santiago", "Atlantic/Azores")
GERMAN = {"MEZ": "CET", "MESZ": "CEST", "OEZ": "EET", "OESZ": "EEST"}


@dataclass(frozen=True)
class NamedZone:
    region: str
    minutes: int | None = None
    """The offset that the name stands for. None if it follows the region's clock changes."""
    summer: bool = False


@cache
def abbreviations(regions: str = REGIONS) -> dict[str, NamedZone]:
    """Return what the regions call their standard and their summer time."""
    zones = {"SGT": NamedZone("Asia/Singapore", 480)}  # The database has only a number for it.
    for region in regions.split():
        seasons = [datetime(2020, month, 1, tzinfo=ZoneInfo(region)) for month in (1, 7)]
        offsets = {str(time.tzname()): offset_minutes(f"{time:%z}") for time in seasons}
        standard = min(offsets.values())
        zones |= {name: NamedZone(region, size, size > standard) for name, size in offsets.items()}
    return zones


def season_offsets(zone: str, year: int = 2020) -> tuple[int, int]:
    """Return a zone's offsets in January and in July, in minutes."""
    january, july = (pd.Timestamp(year, month, 15, tz=zone).utcoffset() // MINUTE for month in (1, 7))
    return january, july


def standard_time(zone: str, year: int) -> str:
    return offset_name(min(season_offsets(zone, year)))


def region_with_summer_time(minutes: int, is_southern: bool) -> str | None:
    """Return the usual zone that has this standard offset, and summer time in this half of the world."""
    wanted = (minutes + 60, minutes) if is_southern else (minutes, minutes + 60)
    return next((zone for zone in (*REGIONS.split(), *OTHER_REGIONS) if season_offsets(zone) == wanted), None)


def find_zone(name: str, users_zone: str | None) -> NamedZone | None:
    """Look up an abbreviation or an IANA name. The user's zone says which CST or IST is meant."""
    if "/" in name:
        region = iana_names().get(name.lower())
        return NamedZone(region) if region else None
    if (name := GERMAN.get(name.upper(), name.upper())) in ("UTC", "Z", "UT", "GMT"):
        return NamedZone("UTC", 0)
    if prevailing := re.fullmatch(r"([ECMP])P?T|(AE)T", name):
        return NamedZone(abbreviations()[f"{prevailing[1] or prevailing[2]}ST"].region)
    own = abbreviations(str(users_zone)) if str(users_zone).lower() in iana_names() else {}
    return own.get(name) or abbreviations().get(name)


def zone_in_heading(heading: str, users_zone: str | None) -> NamedZone | None:
    """Find the zone in text such as "Time (CET/CEST)", "utc_timestamp" or "Date (UTC+10)"."""
    if offset := re.search(r"(?:UTC|GMT) ?([+-]\d{1,2}(?::?[0-5]\d)?)(?!\d)", heading, re.IGNORECASE):
        minutes = offset_minutes(offset[1])
        return NamedZone(offset_name(minutes)) if abs(minutes) <= 14 * 60 else None
    if seconds := re.fullmatch(r"utc_offset_seconds: (-?\d{1,5})", heading):  # Open-Meteo keeps it all year.
        return NamedZone(offset_name(int(seconds[1]) // 60))
    paths = re.findall(r"[A-Z][a-z]+/[A-Za-z_/-]+", heading)
    tokens = re.findall(r"[A-Z]{2,}(?![a-z])|[A-Z]?[a-z]+", heading)
    # In lower case, "est" and "west" are ordinary words.
    unmistakable = ("utc", "gmt", "cet", "cest", "ept")
    names = [token for token in tokens if token.isupper() or token.lower() in unmistakable]
    zones = [zone for name in paths + names if (zone := find_zone(name, users_zone))]
    if not zones:
        return None
    return zones[0] if len(set(zones)) == 1 else NamedZone(max(zones, key=lambda zone: zone.summer).region)


def offset_minutes(text: str) -> int:
    """Return the minutes of an offset written as +1, +01, +0100 or +01:00."""
    digits = text[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    return (60 * int(hours) + int(minutes)) * (-1 if text[0] == "-" else 1)


def zone_of(times: pd.DatetimeIndex) -> str | None:
    if times.tz is None:
        return None
    named = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    return named or offset_name(times[0].utcoffset() // timedelta(minutes=1))
