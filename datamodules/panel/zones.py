"""Which country a time zone lies in, and which zone a country or region keeps."""

from functools import cache
from importlib.resources import files

ZONES_OF_REGIONS = {
    "AU-NSW": "Australia/Sydney",
    "AU-ACT": "Australia/Sydney",
    "AU-NT": "Australia/Darwin",
    "AU-QLD": "Australia/Brisbane",
    "AU-SA": "Australia/Adelaide",
    "AU-TAS": "Australia/Hobart",
    "AU-VIC": "Australia/Melbourne",
    "AU-WA": "Australia/Perth",
    "CA-AB": "America/Edmonton",
    "CA-BC": "America/Vancouver",
    "CA-MB": "America/Winnipeg",
    "CA-NB": "America/Moncton",
    "CA-NL": "America/St_Johns",
    "CA-NS": "America/Halifax",
    "CA-SK": "America/Regina",
    "ES-CN": "Atlantic/Canary",
    "PT-20": "Atlantic/Azores",
    "PT-30": "Atlantic/Madeira",
    "US-AK": "America/Anchorage",
    "US-AZ": "America/Phoenix",
    "US-HI": "Pacific/Honolulu",
}
"""Regions with a zone of their own. Where two share one, the first has more people."""
MAIN_ZONES = {
    "AR": "America/Argentina/Buenos_Aires",
    "CL": "America/Santiago",
    "CN": "Asia/Shanghai",
    "CY": "Asia/Nicosia",
    "DE": "Europe/Berlin",
    "EC": "America/Guayaquil",
    "ES": "Europe/Madrid",
    "MY": "Asia/Kuala_Lumpur",
    "NZ": "Pacific/Auckland",
    "PT": "Europe/Lisbon",
    "UA": "Europe/Kyiv",
}
"""Countries with several zones, of which one serves nearly everybody."""


def zone_of_country(country: str) -> str | None:
    """Return the zone of a country or of a region such as AU-NSW, or None if it has several."""
    country = country.strip().upper()
    code = country.partition("-")[0]
    zones = [zone for zone, owner in _countries_by_zone().items() if owner == code]
    return ZONES_OF_REGIONS.get(country) or (zones[0] if len(zones) == 1 else MAIN_ZONES.get(code))


def country_of_zone(zone: str) -> str | None:
    """Return the country of an IANA zone, with the region where the zone tells it. UTC and CET have none."""
    if zone not in _countries_by_zone():
        zone = _former_names().get(zone, zone)
    regions = (region for region, own in ZONES_OF_REGIONS.items() if own == zone)
    return next(regions, _countries_by_zone().get(zone))


def latitude_of_zone(zone: str) -> int | None:
    """Return the whole degrees of latitude of the town that a zone is named after."""
    return next((int(position[:3]) for _, position, name, *_ in _zone_table() if name == zone), None)


@cache
def _countries_by_zone() -> dict[str, str]:
    return {zone: country for country, _, zone, *_ in _zone_table()}


@cache
def _zone_table() -> list[list[str]]:
    """Return rows of a country, coordinates such as +5230+01322, and a zone."""
    return [line.split("\t") for line in _tzdata_lines("zone.tab") if not line.startswith("#")]


@cache
def _former_names() -> dict[str, str]:
    """Return the present name of zones such as Asia/Calcutta. Abbreviations such as CET are left out."""
    links = (line.split()[1:] for line in _tzdata_lines("tzdata.zi") if line.startswith("L "))
    return {name: zone for zone, name in links if not name.isupper()}


def _tzdata_lines(name: str) -> list[str]:
    return files("tzdata.zoneinfo").joinpath(name).read_text(encoding="utf-8").splitlines()
