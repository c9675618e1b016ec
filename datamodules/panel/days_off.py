"""The days off of a country or region, and their names, from the `holidays` package."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from functools import cache, lru_cache

import holidays
import numpy as np
from holidays.constants import BANK, DE_FACTO, GOVERNMENT, OPTIONAL, PUBLIC

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.zones import country_of_zone

FIXED_WEEKENDS, PUBLIC_HOLIDAYS_ONLY, CALENDAR_VERSION = 1, 2, 3
"""A model keeps the version of the calendar that it was trained with."""
NO_COUNTRY = "none"
OWN_HOLIDAY = "Own holiday"
LANGUAGE = "en_US"

USUAL_REGIONS = {"CA": "ON", "CH": "ZH", "GB": "ENG"}
"""These countries leave most days off to their regions, so the most populous one stands in."""
FURTHER_DAYS_OFF = {
    **dict.fromkeys(("AT", "BE", "CL", "JP", "KR", "LI", "LU", "SM"), BANK),
    **dict.fromkeys(("BR", "CA", "DK", "PT"), OPTIONAL),
}
"""The category in which `holidays` lists the days that are off by custom, beside DE_FACTO."""
MOSTLY_WORKED = {
    **dict.fromkeys(("AT", "BE", "LU"), ("Good Friday",)),
    "BR": ("Public Servant's Day",),
    "CA": ("Easter Monday", "Remembrance Day"),
    "DK": ("Workers' Day",),
    "PT": ("Saint Anthony's Day",),
}
"""Days of those categories on which the country's load hardly falls."""
RAMADAN_DAYS = 30


def default_country(panel: Panel, version: int = CALENDAR_VERSION) -> str | None:
    """Return the country that the Panel's location or zone decides. An assumed zone decides none."""
    if version <= PUBLIC_HOLIDAYS_ONLY:
        return None
    is_assumed = any(note.kind == "zone_assumed" for note in panel.notes)
    return panel.country or (
        None if is_assumed else known_country(country_of_zone(panel.grid.timezone or ""))
    )


def known_country(country: str | None) -> str | None:
    """Return the country if `holidays` has a calendar for it."""
    return country if country and country.partition("-")[0] in _country_codes() else None


@lru_cache(maxsize=32)
def holiday_calendar(
    country: str | None, years: range, version: int = CALENDAR_VERSION
) -> holidays.HolidayBase:
    """Return the days off of a country, or of a region written like AU-NSW."""
    if not (parsed := parse_country(country)):
        return holidays.HolidayBase()
    code, region = parsed
    if version in (FIXED_WEEKENDS, PUBLIC_HOLIDAYS_ONLY):
        return _listed(code, region, years)
    region = region or USUAL_REGIONS.get(code)
    days_off = _listed(code, region, years, (PUBLIC, DE_FACTO))
    if code in FURTHER_DAYS_OFF:
        for day, name in _listed(code, region, years, (FURTHER_DAYS_OFF[code],)).items():
            if not name.startswith(MOSTLY_WORKED.get(code, ())):
                days_off[day] = name
    return days_off


def parse_country(country: str | None) -> tuple[str, str | None] | None:
    """Return the country's ISO code and its region as `holidays` spells them, or None for no country."""
    if not country or country.strip().lower() == NO_COUNTRY:
        return None
    code, _, region = country.strip().upper().partition("-")
    if code not in _country_codes():
        raise InputError(
            Message("{data.country} '{name}' is unknown. Use an ISO code such as US or AU-NSW.", name=country)
        )
    national = holidays.country_holidays(code)
    spelled = {name.upper(): name for name in national.subdivisions}
    if region and region not in spelled:
        others = f", or one of its regions: {list_names(spelled.values())}." if spelled else "."
        unknown = Message("{data.country} '{name}' names an unknown region. ", name=country)
        raise InputError(unknown + f"Use {code} alone{others}")
    return national.country, spelled.get(region)


def named_days(days: np.ndarray, country: str | None, own: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Return a mask over `days` (datetime64[D]) for each name. A name is the same in every year.

    Beside the days off, these are the days on which only some are off: the holidays of the regions of a
    country that is given without one, those of banks and offices, and Ramadan. `own` maps ISO dates to names.
    """
    first, last = (day.item().year for day in (days.min(), days.max()))
    dates: dict[str, list[date | str]] = defaultdict(list)
    for year in range(first, last + 1):
        for name, day in _named_days_of_year(country, year):
            dates[name].append(day)
    for text, name in own.items():
        dates[name or OWN_HOLIDAY].append(text)
    masks = {name: np.isin(days, np.array(dates[name], "datetime64[D]")) for name in sorted(dates)}
    return {name: mask for name, mask in masks.items() if mask.any()}


def holiday_names(days: np.ndarray, country: str | None, own: Mapping[str, str]) -> np.ndarray:
    """Return the name of each of the `days` (datetime64[D]) that is a holiday, and "" for the others."""
    first, last = (day.item().year for day in (days.min(), days.max()))
    days_off = holiday_calendar(country, range(first, last + 1))
    names = {text: name or OWN_HOLIDAY for text, name in own.items()}
    names |= {str(day): _plain_name(days_off.get_list(day)[0]) for day in days_off}
    return np.array([names.get(day, "") for day in days.astype(str)])


def calendar_notes(country: str | None, panel: Panel) -> list[Note]:
    """Say which holidays a model is given for this Panel, and which years have none."""
    if not (parsed := parse_country(country)):
        text = Message("No public holidays are known, so they count as ordinary days. ")
        remedy = Message("{data.country} names the calendar, such as US or AU-NSW.")
        return [Note("no_calendar", text + remedy)]
    code, region = parsed
    name, known = (
        "-".join(filter(None, (code, region or USUAL_REGIONS.get(code)))),
        holidays.country_holidays(code),
    )
    text = Message("Using the holidays of {name}. {data.country} sets another calendar.", name=name)
    notes = [] if panel.synthetic else [Note("calendar", text)]
    first, last = panel.grid.clock(np.array([0, panel.steps])).year
    if first < known.start_year or last > known.end_year:
        text = Message(
            "The holidays of {name} are known for {known}, but the data run from {first} to {last}. "
            "List those of the other years with {data.holidays}.",
            name=name,
            known=f"{known.start_year} to {known.end_year}",
            first=first,
            last=last,
        )
        notes.append(Note("calendar_years", text, level="warning"))
    return notes


def regional_holidays_note(country: str) -> Note | None:
    """Return a note if a country that leaves most days off to its regions is given without one."""
    code, region = parse_country(country) or ("", None)
    if region or code not in USUAL_REGIONS:
        return None
    regions = (f"{code}-{region}" for region in holidays.country_holidays(code).subdivisions)
    text = "Many holidays of {code} are regional. Name the region in {data.country}: {regions}."
    return Note("calendar_region", Message(text, code=code, regions=list_names(regions, 4)))


@cache
def _country_codes() -> frozenset[str]:
    return frozenset(holidays.registry.EntityLoader.get_country_codes())


def _listed(
    code: str, region: str | None, years: Iterable[int], categories: Iterable[str] = (PUBLIC,)
) -> holidays.HolidayBase:
    supported = holidays.country_holidays(code).supported_categories
    chosen = tuple(category for category in categories if category in supported)
    return holidays.country_holidays(code, region, years, language=LANGUAGE, categories=chosen)


@lru_cache(maxsize=256)
def _named_days_of_year(country: str | None, year: int) -> frozenset[tuple[str, date]]:
    if not (parsed := parse_country(country)):
        return frozenset()
    code, region = parsed
    # The next year counts too, as its Ramadan may begin in this one.
    listed = [_listed(code, region, (year, year + 1), (PUBLIC, DE_FACTO, BANK, OPTIONAL, GOVERNMENT))]
    if not region:
        listed += [_listed(code, other, (year,), (PUBLIC, DE_FACTO)) for other in listed[0].subdivisions]
    days = {(_plain_name(name), day) for known in listed for day in known for name in known.get_list(day)}
    feast = {day for name, day in days if "al-Fitr" in name}
    for start in (day for day in feast if not any(0 < (day - other).days < RAMADAN_DAYS for other in feast)):
        days |= {("Ramadan", start - timedelta(back + 1)) for back in range(RAMADAN_DAYS)}
    return frozenset((name, day) for name, day in days if day.year == year)


def _plain_name(name: str) -> str:
    """Drop the remarks that differ from year to year. A day in lieu keeps the name of its holiday."""
    return re.sub(r" \((observed|estimated|in lieu|substituted)[^)]*\)", "", name)
