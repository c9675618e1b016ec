"""What a column's name says about its role and unit."""

import re

TIME = {
    "timestamp",
    "datetime",
    "time",
    "date",
    "ds",
    "day",
    "stamp",
    "start",
    "datum",
    "zeit",
    "zeitstempel",
}
SERIES = {"series", "meter", "id", "zone", "customer", "client", "building", "household", "site", "station"}
SERIES |= {"name", "region", "area", "node", "feeder", "consumer", "home", "nmi", "mpan"}
LOAD = {"load", "demand", "consumption", "usage", "energy", "power", "value", "y", "reading", "target"}
NOT_LOAD = {"temperature", "temp", "t2m", "humidity", "wind", "windspeed", "irradiance", "radiation", "cloud"}
NOT_LOAD |= {
    "precipitation",
    "pressure",
    "dewpoint",
    "price",
    "cost",
    "tariff",
    "holiday",
    "weekend",
    "weekday",
}
NOT_LOAD |= {
    "forecast",
    "generation",
    "quality",
    "flag",
    "status",
    "weight",
    "unnamed",
    "latitude",
    "longitude",
}
NOT_LOAD |= {"note", "notes", "comment"}
NOT_LOAD_ALONE = {"id", "index", "row", "year", "month", "day", "hour", "minute", "dayofweek", "hourofday"}
UNITS = {unit.lower(): unit for prefix in ("", "k", "M", "G") for unit in (f"{prefix}W", f"{prefix}Wh")}


def words(name: str) -> list[str]:
    """'MeterID (kWh)' gives meter, id, kwh."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", spaced.lower())


def mentions(name: str, vocabulary: set[str]) -> bool:
    return not vocabulary.isdisjoint(words(name))


def is_not_load(name: str) -> bool:
    return mentions(name, NOT_LOAD) or "".join(words(name)) in NOT_LOAD_ALONE


def is_load(name: str) -> bool:
    return (mentions(name, LOAD) or unit_in(name) is not None) and not is_not_load(name)


def unit_in(name: str) -> str | None:
    found = [UNITS[word] for word in words(name) if word in UNITS and word != "w"]
    return found[-1] if found else "W" if re.search(r"[(\[]W[)\]]", name) else None


def parse_unit(text: str) -> str:
    """The usual spelling of a known unit; any other as given."""
    return UNITS.get(text.strip().lower(), text.strip())


def is_energy(unit: str | None) -> bool:
    return unit is not None and unit.lower().endswith(("wh", "vah", "varh"))
