"""From a place's name or coordinates to a Place, with its zone and its calendar."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import holidays

from metercast.datamodules.covariates.place import cache
from metercast.datamodules.covariates.place.service import FORECAST, GEOCODING, ServiceError, WeatherService
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.panel.days_off import known_country
from metercast.datamodules.panel.timegrid import iana_names
from metercast.datamodules.panel.zones import country_of_zone
from metercast.datamodules.readers.parsing.headers import words
from metercast.datamodules.readers.questions import Candidate, Question

DEGREES = r"\s*([-+]?\d+(?:\.\d*)?)\s*°?\s*([{}])?\s*"
COORDINATES = re.compile(rf"[(\[]?{DEGREES.format('NS')}[,;\s]{DEGREES.format('EW')}[)\]]?", re.IGNORECASE)
LONGEST_NAME, MOST_RESULTS, MOST_CANDIDATES = 200, 100, 8
SAME_PLACE_DEGREES = 0.15
"""Entries that are this close, such as a town and its airport, are one place."""
FAR_LARGER = 50
"""Within one country, a town wins over namesakes that are so many times smaller."""
GERMAN_STATES = {
    "Bavaria": "BY",
    "Hesse": "HE",
    "Lower Saxony": "NI",
    "Mecklenburg-Western Pomerania": "MV",
    "North Rhine-Westphalia": "NW",
    "Rhineland-Palatinate": "RP",
    "Saxony": "SN",
    "Saxony-Anhalt": "ST",
    "Thuringia": "TH",
}
"""The service names them in English, and `holidays` in German."""


@dataclass(frozen=True, order=True)
class GridPoint:
    """Coordinates to a tenth of a degree, about 11 km. Finer ones never leave the machine."""

    latitude: float
    longitude: float

    @classmethod
    def around(cls, latitude: float, longitude: float) -> "GridPoint":
        return cls(round(latitude, 1) + 0.0, round(longitude, 1) + 0.0)  # Adding zero turns -0.0 into 0.0.

    def __str__(self) -> str:
        return f"{self.latitude},{self.longitude}"


@dataclass(frozen=True)
class Place:
    cell: GridPoint
    name: str = ""
    timezone: str | None = None
    country: str | None = None
    """Its calendar, such as FR or DE-BY."""


@dataclass(frozen=True)
class Town:
    """One result of the service's search."""

    name: str
    latitude: float
    longitude: float
    timezone: str
    country_code: str
    country: str
    region: str
    district: str
    population: int

    @classmethod
    def of(cls, result: Any) -> "Town":
        texts = (
            str(result.get(key) or "") for key in ("timezone", "country_code", "country", "admin1", "admin2")
        )
        position = float(result["latitude"]), float(result["longitude"])
        zone, code, country, region, district = texts
        return cls(
            str(result["name"]),
            *position,
            zone,
            code,
            country,
            region,
            district,
            int(result.get("population") or 0),
        )

    @property
    def full_name(self) -> str:
        return ", ".join(filter(None, (self.name, self.region, self.country_code)))

    @property
    def region_code(self) -> str | None:
        """The code that `holidays` has for its region. The longest name that fits wins."""
        if not known_country(self.country_code):
            return None
        codes = {**holidays.country_holidays(self.country_code).subdivisions_aliases}
        codes |= GERMAN_STATES if self.country_code == "DE" else {}
        fitting = [name for name in codes if f" {_plain(name)} " in f" {_plain(self.region)} "]
        return codes[max(fitting, key=len)] if fitting else None

    def lies_in(self, area: str) -> bool:
        areas = (self.country_code, self.country, self.region, self.district, self.region_code or "")
        return _plain(area) in map(_plain, areas)

    def to_place(self) -> Place:
        # The lists of the US states are full of days on which only the state's own offices close.
        region = self.region_code if self.country_code != "US" else None
        country = known_country("-".join(filter(None, (self.country_code, region))))
        zone = iana_names().get(self.timezone.lower())
        return Place(GridPoint.around(self.latitude, self.longitude), self.full_name, zone, country)


def parse_coordinates(text: str) -> GridPoint | None:
    """Return the cell of a text such as 45.76,4.84 or 33.9S 151.2E, or None if the text is a name."""
    if not (found := COORDINATES.fullmatch(text.strip())):
        if len(re.findall(r"\d+", text)) > 2 and not re.search(r"[^\W\dNSEW]", text):
            problem = (
                "{data.location} '{text}' is not a latitude and a longitude. Write them like 45.76,4.84."
            )
            raise InputError(Message(problem, text=text))
        return None
    latitude, longitude = (
        float(found[at]) * (-1 if (found[at + 1] or "N").upper() in "SW" else 1) for at in (1, 3)
    )
    if abs(latitude) > 90 or abs(longitude) > 180:
        problem = (
            "{data.location} '{text}' needs a latitude from -90 to 90, then a longitude from -180 to 180."
        )
        raise InputError(Message(problem, text=text))
    return GridPoint.around(latitude, longitude)


def place_at(service: WeatherService, cell: GridPoint) -> Place:
    """Ask the service for the zone of a cell, which in turn tells its country."""
    if not isinstance(zone := cache.read_answer(f"zone of {cell}"), str):
        query: dict[str, str | int] = {"latitude": str(cell.latitude), "longitude": str(cell.longitude)}
        reply = service.get(
            FORECAST, query | {"timezone": "auto", "forecast_days": 1, "hourly": "temperature_2m"}
        )
        zone = str(reply.get("timezone")) if isinstance(reply, dict) else ""
        if zone.lower() not in iana_names():
            raise ServiceError("named no time zone")
        cache.write_answer(f"zone of {cell}", zone)
    return Place(cell, "", zone, known_country(country_of_zone(zone)))


def place_named(service: WeatherService, text: str) -> Place:
    """Find a place such as "Lyon, FR" or "Portland, Oregon". If several fit, the user is asked."""
    name, *areas = [part.strip() for part in text.split(",") if part.strip()] or [""]
    towns: list[Town] = []
    if 1 < len(name) <= LONGEST_NAME:
        if country := country_in(text):
            towns = [
                t
                for t in _search(service, name, country)
                if t.lies_in(country) and all(map(t.lies_in, areas[:-1]))
            ]
        if not any(_plain(town.name) == _plain(name) for town in towns):
            # CA may be California, and not Canada.
            towns += [
                town for town in _search(service, name) if town not in towns and all(map(town.lies_in, areas))
            ]
    if not towns:
        problem = "No place is named '{text}'. Give {data.location} a town such as 'Lyon, FR', or 45.76,4.84."
        raise InputError(Message(problem, text=text[:LONGEST_NAME]))
    candidates = _distinct(towns, name)
    if len(candidates) > 1:
        raise _which_one(text, candidates[:MOST_CANDIDATES])
    return candidates[0].to_place()


def country_in(text: str) -> str | None:
    """Return the country's code with which a name such as "Lyon, FR" ends."""
    _, comma, code = text.upper().rpartition(",")
    if not comma or len(code.strip()) != 2 or not known_country(code.strip()):
        return None
    return str(holidays.country_holidays(code.strip()).country)


def _search(service: WeatherService, name: str, country: str | None = None) -> list[Town]:
    question = f"name {name.casefold()} in {country}"
    query: dict[str, str | int] = {"name": name, "count": MOST_RESULTS}
    cached = cache.read_answer(question)
    reply = cached or service.get(GEOCODING, query | ({"countryCode": country} if country else {}))
    try:
        towns = [Town.of(result) for result in reply.get("results", ())]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ServiceError("sent places that could not be read") from None
    if not cached and (towns or country):
        cache.write_answer(question, {"results": reply.get("results", [])})
    return towns


def _distinct(towns: Sequence[Town], name: str) -> list[Town]:
    """Return the towns that the name may mean.

    The service's first result counts even if it is spelled otherwise, as München finds Munich.
    """
    exact = [town for town in towns if _plain(town.name) == _plain(name)]
    kept: list[Town] = []
    for town in sorted(exact or towns, key=lambda town: -town.population):
        if not any(_is_near(town, larger) or _is_dwarfed(town, larger) for larger in kept):
            kept.append(town)
    first = towns[0]
    is_another = first not in exact and first.population > kept[0].population and not _is_near(first, kept[0])
    return [first, *kept] if is_another else kept


def _is_near(town: Town, other: Town) -> bool:
    return math.dist((town.latitude, town.longitude), (other.latitude, other.longitude)) < SAME_PLACE_DEGREES


def _is_dwarfed(town: Town, larger: Town) -> bool:
    return town.country_code == larger.country_code and larger.population > FAR_LARGER * max(
        town.population, 100
    )


def _which_one(text: str, towns: Sequence[Town]) -> Question:
    counts, candidates = Counter(town.full_name for town in towns), []
    for town in towns:
        position = f"{town.latitude:.2f},{town.longitude:.2f}"
        is_clear = counts[town.full_name] == 1 and town.region and town.full_name.count(",") == 2
        people = f", {town.population:,} people" if town.population else ""
        setting = Setting("data.location", town.full_name if is_clear else position)
        candidates.append(Candidate(f"{town.full_name} ({position}{people})", (setting,)))
    return Question(f"Several places are named '{text}'.", candidates)


def _plain(name: str) -> str:
    return " ".join(words(name))
