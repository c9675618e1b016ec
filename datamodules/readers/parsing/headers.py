"""What a column's name, or a label in it, says about its role and unit."""

import re
import unicodedata
from functools import cache, lru_cache

from metercast.datamodules.panel.quantities import weather_unit
from metercast.datamodules.panel.units import UNITS
from metercast.datamodules.readers.parsing import vocabulary

EXPORT_CODE = re.compile(r"(?<![\d.])[2-8]\.(8|29)\.\d\b")
"""OBIS codes of export and of reactive energy."""
OTHER_UNIT = re.compile(
    r"°|º[CF]|[$€£]|/\s*[kM]Wh|[(\[]\s*(%|[CFKVA]|m[3³]|m/s|km/h|h?Pa|W/m[2²]|mm|Hz)\s*[)\]]"
)
LETTER = re.compile(r"[(\[][A-Z][)\]]")
"""Beside a unit of load it is a phase or a block, as in "Wh (A)", and no further unit."""
PLAIN_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l"})


@lru_cache(maxsize=2**14)
def words(name: str) -> tuple[str, ...]:
    """Split a name into plain words: 'MeterID (kWh)' gives meter, id, kwh, and 'Zähler' gives zahler."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold().translate(PLAIN_LETTERS)
    plain = "".join(char for char in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(char))
    return tuple(re.findall(r"[^\W_]+", plain))


@cache
def _entries(*lists: str) -> tuple[frozenset[str], re.Pattern[str]]:
    """Return the listed words, and a pattern of those that also count inside a longer one."""
    entries = frozenset(" ".join(lists).split())
    return entries, re.compile("|".join(entry[:-1] for entry in entries if entry[-1] == "*") or "$^")


@lru_cache(maxsize=2**16)
def _is_among(word: str, *lists: str) -> bool:
    entries, inside = _entries(*lists)
    return word in entries or word.rstrip("0123456789") in entries or bool(inside.search(word))


def mentions(name: str, *lists: str) -> bool:
    return any(not word.isdigit() and _is_among(word, *lists) for word in words(name))


def is_just(name: str, *lists: str) -> bool:
    """Return whether the whole name is one of the listed words."""
    return "".join(words(name)) in _entries(*lists)[0]


def says_only(name: str, *lists: str) -> bool:
    """Return whether the name has only listed words, units, and qualifiers such as "actual"."""
    allowed = (*lists, vocabulary.QUALIFIER, *UNITS)
    return bool(words(name)) and all(_is_among(word, *allowed) for word in words(name))


def is_time(name: str) -> bool:
    return mentions(name, vocabulary.TIME) or is_just(name, vocabulary.YEAR)


def marks_end(name: str) -> bool:
    return mentions(name, vocabulary.END) and not mentions(name, vocabulary.START)


@lru_cache(maxsize=2**14)
def is_not_load(name: str) -> bool:
    v = vocabulary
    return (
        (mentions(name, v.NOT_LOAD) and not names_a_site(name))
        or is_just(name, v.NOT_LOAD_ALONE, v.YEAR, v.MONTH, v.DAY, v.HOUR, v.MINUTE, v.PERIOD, v.UNIT)
        or bool(
            OTHER_UNIT.search(LETTER.sub("", name) if unit_in(name) else name) or EXPORT_CODE.search(name)
        )
        or is_just(name, v.TARIFF)
        or names_only(name, v.OTHER_COMMODITY)
        or (
            mentions(name, v.OTHER_COMMODITY, v.CONSUMPTION)
            and words(name)[-1] == "m3"
            and says_only(name, v.OTHER_COMMODITY, v.CONSUMPTION, "m3")
        )
    )


def may_be_a_name(name: str) -> bool:
    """Return whether all the words of other quantities in a name also occur in the names of meters."""
    return all(
        _is_among(word, vocabulary.IN_NAMES) for word in words(name) if _is_among(word, vocabulary.NOT_LOAD)
    )


def names_a_site(name: str) -> bool:
    """Return whether a name is like "Solar Park" or "holiday_inn"."""
    return mentions(name, vocabulary.SITE) and may_be_a_name(name)


@lru_cache(maxsize=2**14)
def is_load(name: str) -> bool:
    named = mentions(name, vocabulary.CONSUMPTION, vocabulary.QUANTITY) or unit_in(name) is not None
    return named and not is_not_load(name)


def is_only_load(name: str) -> bool:
    """Return whether a name gives the quantity and no meter, as "Load (kW)" does."""
    return is_load(name) and says_only(name, vocabulary.CONSUMPTION, vocabulary.QUANTITY)


def is_generic(name: str) -> bool:
    """Return whether a name gives no meter even by a number, as load1 does."""
    return is_only_load(LETTER.sub("", name)) and not re.search(r"\d", name)


def is_only_not_load(label: str) -> bool:
    """Return whether a label names only another quantity: "Temperature", but not "Solar Street 5"."""
    return names_only(label, vocabulary.NOT_LOAD, vocabulary.OTHER_COMMODITY)


def names_only(name: str, *lists: str) -> bool:
    """Return whether a name has a listed word, and else only general ones."""
    general = (vocabulary.CONSUMPTION, vocabulary.QUANTITY, "air c f natural district meter total to data")
    return mentions(name, *lists) and says_only(name, *lists, *general)


def is_unit(text: str) -> bool:
    """Return whether the text is a unit of any quantity."""
    is_of_load = unit_in(f"[{text}]") is not None and len(text) < 12
    return is_of_load or bool(OTHER_UNIT.search(f"[{text}]") or weather_unit(text))


@lru_cache(maxsize=2**14)
def unit_in(name: str) -> str | None:
    name = re.sub(r"(?i)\b(?:([km])(?:ilo|ega)? ?)?w(?:att[- ]?)?h(?:ours?|s)?\b", r"\1Wh", name)
    found = [UNITS[word] for word in words(name) if word in UNITS and word != "w"]
    return found[-1] if found else "W" if re.search(r"[(\[]W[)\]]|(^|: )W$", name) else None
