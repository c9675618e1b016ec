"""What a covariate's name says of its quantity and unit, and which names mean the same covariate."""

import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache

from metercast.datamodules.panel.quantities import WEATHER_UNITS, Measure, Quantity, weather_unit
from metercast.datamodules.readers.parsing import headers, vocabulary

TOKEN = re.compile(r"(?i:te?mp)(?=[cfk]\b)|[°º℃℉%]|[A-Z]+(?![a-z])\d*|[A-Z]?[^\W\d_A-Zº]+\d*|\d+")
MOST_TOKENS_OF_A_UNIT = 3
UNMISTAKABLE = re.compile(r"[°º℃℉/]|deg|celsius|fahrenheit|kelvin|mph|hpa", re.IGNORECASE)
"""Spellings that are a unit in any name, unlike the F of "block F"."""


def quantity_in(name: str) -> Quantity | None:
    if headers.mentions(name, vocabulary.DERIVED):
        return None
    if re.fullmatch(r"t(a|avg|min|max)?[ _]?\d*", name, re.IGNORECASE):
        return "temperature"
    return next((kind for kind, words in vocabulary.WEATHER.items() if headers.mentions(name, words)), None)


def unit_for(name: str, text: str) -> str | None:
    """Return the unit that a text spells, if a covariate of this name can have it."""
    unit, quantity = weather_unit(text), quantity_in(name)
    # A difference of temperatures has no zero to shift.
    if unit is None or headers.mentions(name, vocabulary.DERIVED):
        return None
    fits = WEATHER_UNITS[unit].quantity == quantity or (unit == "%" and quantity == "cloud")
    return unit if fits or UNMISTAKABLE.search(text) else None


@lru_cache(maxsize=2**12)
def split_unit(name: str) -> tuple[str, str | None]:
    """Return a name in lower case without its unit, and the unit: temp and °F for "Temp (°F)" or "temp_f"."""
    spans = [token.span() for token in TOKEN.finditer(name)]
    for last in reversed(range(1, len(spans))):
        for first in range(max(1, last + 1 - MOST_TOKENS_OF_A_UNIT), last + 1):
            start, stop = spans[first][0], spans[last][1]
            before = re.sub(r"([ _]in)?[\s_.,/(\[-]*$", "", name[:start])
            rest = before + name[stop:].lstrip(")]")
            if unit := unit_for(rest, name[start:stop]):
                return rest.strip().lower(), unit
    return name.strip().lower(), None


def measure_in(name: str, siblings: Collection[str] = ()) -> Measure:
    """Return what a name says. Beside a sibling temp_b or temp, the c of temp_c is not taken for a unit."""
    stem, unit = split_unit(name)
    lettered = re.compile(rf"{re.escape(stem)}[ _.-]?[a-z]?", re.IGNORECASE)
    if unit and lettered.fullmatch(name) and any(map(lettered.fullmatch, set(siblings) - {name})):
        unit = None
    return Measure(quantity_in(stem) or (WEATHER_UNITS[unit].quantity if unit else None), unit)


def find_name(name: str, among: Collection[str]) -> str | None:
    """Return the name that is this one in any case, or else the only one that differs just in its unit."""
    alike = [other for other in among if other.lower() == name.strip().lower()]
    if alike:
        return name if name in alike else alike[0]
    stem = split_unit(name)[0]
    alike = [other for other in among if _stem(other, measure_in(other, among)) == stem]
    return alike[0] if len(alike) == 1 else None


def find_names(names: Iterable[str], among: Collection[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, (find_name(name, among) for name in names))))


def find_namesake(name: str, measure: Measure, known: Mapping[str, Measure]) -> str | None:
    """Return which of the known covariates another one continues."""
    alike = [other for other in known if other.lower() == name.lower()]
    alike = alike or [other for other in known if _stem(other, known[other]) == _stem(name, measure)]
    return alike[0] if len(alike) == 1 else None


def _stem(name: str, measure: Measure) -> str:
    stem, unit = split_unit(name)
    return stem if unit == measure.unit else name.lower()
