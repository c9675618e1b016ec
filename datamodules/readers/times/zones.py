"""Time zones as files name them."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd

from datamodules.panel.timegrid import iana_names, offset_name

REGIONS = {
    # The standard offset in hours, then the names for standard, summer and prevailing time.
    "America/St_Johns": (-3.5, "NST", "NDT", ""),
    "America/Halifax": (-4, "AST", "ADT", ""),
    "America/New_York": (-5, "EST", "EDT", "EPT ET"),
    "America/Chicago": (-6, "CST", "CDT", "CPT CT"),
    "America/Denver": (-7, "MST", "MDT", "MPT MT"),
    "America/Los_Angeles": (-8, "PST", "PDT", "PPT PT"),
    "America/Anchorage": (-9, "AKST", "AKDT", ""),
    "Pacific/Honolulu": (-10, "HST", "", ""),
    "UTC": (0, "UTC Z UT GMT", "", ""),
    "Europe/London": (0, "", "BST", ""),
    "Europe/Lisbon": (0, "WET", "WEST", ""),
    "Europe/Berlin": (1, "CET MEZ", "CEST MESZ", ""),
    "Europe/Helsinki": (2, "EET OEZ", "EEST OESZ", ""),
    "Africa/Johannesburg": (2, "SAST", "", ""),
    "Europe/Moscow": (3, "MSK", "", ""),
    "Asia/Singapore": (8, "SGT", "", ""),
    "Asia/Hong_Kong": (8, "HKT", "", ""),
    "Australia/Perth": (8, "AWST", "", ""),
    "Asia/Tokyo": (9, "JST", "", ""),
    "Asia/Seoul": (9, "KST", "", ""),
    "Australia/Adelaide": (9.5, "ACST", "ACDT", ""),
    "Australia/Sydney": (10, "AEST", "AEDT", "AET"),
    "Pacific/Auckland": (12, "NZST", "NZDT", ""),
}


@dataclass(frozen=True)
class NamedZone:
    region: str
    minutes: int | None = None
    """The offset that the name stands for. None if it follows the region's clock changes."""
    summer: bool = False


def find_zone(name: str, users_zone: str | None) -> NamedZone | None:
    """Look up an abbreviation or an IANA name. The user's zone says which CST or IST is meant."""
    if "/" in name:
        region = iana_names().get(name.lower())
        return NamedZone(region) if region else None
    name = name.upper()
    if users_zone in iana_names().values() and name not in ("UTC", "GMT"):
        seasons = [datetime(2020, month, 1, tzinfo=ZoneInfo(str(users_zone))) for month in (1, 7)]
        offsets = [(time.utcoffset() or timedelta()) // timedelta(minutes=1) for time in seasons]
        for time, minutes in zip(seasons, offsets, strict=True):
            if time.tzname() == name:
                return NamedZone(str(users_zone), minutes, summer=minutes > min(offsets))
    for region, (hours, standard, summer, prevailing) in REGIONS.items():
        if name in prevailing.split():
            return NamedZone(region)
        if name in f"{standard} {summer}".split():
            return NamedZone(region, int(60 * hours) + 60 * (name in summer.split()), name in summer.split())
    return None


def zone_in_heading(heading: str, users_zone: str | None) -> NamedZone | None:
    """Find the zone in text such as "Time (CET/CEST)", "utc_timestamp" or "Date (UTC+10)"."""
    if offset := re.search(r"(?:UTC|GMT) ?([+-]\d{1,2}(?::?[0-5]\d)?)(?!\d)", heading, re.IGNORECASE):
        minutes = offset_minutes(offset[1])
        return NamedZone(offset_name(minutes)) if abs(minutes) <= 14 * 60 else None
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
