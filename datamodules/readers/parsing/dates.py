"""The spellings of dates and clock times."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from itertools import product

import numpy as np
import pandas as pd
from babel.dates import get_day_names, get_month_names

from metercast.datamodules.readers.conventions import DateOrder
from metercast.datamodules.readers.parsing.headers import words

LANGUAGES = "en de de_AT fr es pt it nl da nb sv fi pl cs sk hu ro sl et lv lt tr el ru uk bg".split()  # noqa: SIM905
OTHER_MONTHS = {"mrz": 3, "maerz": 3, "jaenner": 1}
WORD = r"[^\W\d_]"
CLOCK = (
    r"(?P<hour>\d{1,2})(?P<half>[AB](?=:))?"
    r"(?:[:h.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?(?: ?(?:h|uhr)\b)?"
    r"(?:\s?(?P<noon>[ap])\.? ?m\b\.?)?"
)
INTERVAL_END = (
    r"(?P<until>\s*(?:[-/\u2013\u2014]|to|bis|à|tot)\s*(?:[a-z]{3,9},? ){0,2}\d(?:[\w :./()+-]|, )*)?"
)
ZONE = (
    r"(?:\s*\(?(?:UTC|GMT)?(?P<offset>[+-]\d{1,2}(?::?\d\d)?)\)?)?"
    r"(?:\s*[\[(]?(?P<zone>[a-z]{1,5}|[a-z]+/[a-z_/-]+|\*)[\])]?)?"
)
DATE = (
    r"(?!\d\.\d\d?\.\d\b)"  # 1.8.0 is a register.
    r"(?P<date>\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}\.?"  # 2024-03-01, 1.3.24
    rf"|\d{{1,2}}(?:st|nd|rd|th|er)?[-/. ]*(?:de )?{WORD}{{3,12}}[-/., ]*(?:de )?\d\d(?:\d\d)?"  # 1-Mar-24
    rf"|{WORD}{{3,12}}\.?[-/ ]+\d{{1,2}}(?:st|nd|rd|th)?[-/, ]+\d\d(?:\d\d)?"  # March 1, 2024
    rf"|\d{{4}}[-/ ]{WORD}{{3,12}}[-/ ]\d{{1,2}}"  # 2024-Mar-01
    r"|\d{8}(?=[ T_]\d))"
)
BEFORE_CLOCK = r"(?:(?:, (?=\d\d?:)|[ T_:])(?:um |à |at |- )?)"
STAMP = re.compile(
    rf"(?:(?P<weekday>{WORD}{{2,10}})\.?,? +)??{DATE}(?:{BEFORE_CLOCK}{CLOCK}{ZONE})?{INTERVAL_END}",
    re.IGNORECASE,
)
CLOCK_ALONE = re.compile(rf"(?=\d{{1,2}}(?:[AB]?:|h\d| ?[ap]\.?m)){CLOCK}{ZONE}{INTERVAL_END}", re.IGNORECASE)
EAST_ASIAN_DATE = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]")
CENTURY_PIVOT = 69


def match_stamp(text: str) -> re.Match[str] | None:
    if not text.isascii():
        text = EAST_ASIAN_DATE.sub(r"\1-\2-\3 ", text).strip()
    match = STAMP.fullmatch(re.sub("[ \xa0\u202f]+", " ", text)) if len(text) < 100 else None
    if match is None or (match["weekday"] and not is_weekday(match["weekday"])):
        return None
    return match if match["mark"] or _split_date(match["date"]) else None


def is_stamp(text: str) -> bool:
    return match_stamp(text) is not None


def is_clock(text: str) -> bool:
    return CLOCK_ALONE.fullmatch(text) is not None


def seconds_of_day(match: re.Match[str]) -> float:
    """Return the seconds since midnight: 86,400 for 24:00, and NaN for what no clock shows."""
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float(match["second"].replace(",", ".")) if match["second"] else 0
    if match["noon"] and hour <= 12:
        hour = hour % 12 + (12 if match["noon"] in "pP" else 0)
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 61 and seconds <= 86_400 else np.nan


@lru_cache(maxsize=2**10)
def month_number(word: str) -> int | None:
    """Return the number of the month that a name or its first letters stand for."""
    for language in LANGUAGES if len(word) >= 3 else ():
        months = {number for name, number in _names(get_month_names, language) if name.startswith(word)}
        if len(months) == 1:
            return months.pop()
    return OTHER_MONTHS.get(word)


@lru_cache(maxsize=2**10)
def is_weekday(text: str) -> bool:
    names = (name for language in LANGUAGES for name, _ in _names(get_day_names, language))
    return bool(word := "".join(words(text))) and any(name.startswith(word) for name in names)


@cache
def _names(get_names: Callable[..., Mapping[int, str]], language: str) -> list[tuple[str, int]]:
    forms = product(("wide", "abbreviated"), ("format", "stand-alone"))
    names = (entry for form in forms for entry in get_names(*form, language).items())
    return [("".join(words(name)), number) for number, name in names]


def read_dates(dates: Sequence[str]) -> dict[DateOrder, pd.DatetimeIndex]:
    """Read the dates under each order of day, month and year, with NaT where that gives no date."""
    parts = [_split_date(date) or (0, 0, 0, True) for date in dates]
    first, second, third, settled = np.array(parts, dtype=np.int64).reshape(-1, 4).T
    fields = {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
    readings: dict[DateOrder, pd.DatetimeIndex] = {}
    for order in ("dmy", "mdy", "ymd"):
        year, month, day = np.where(settled, fields["ymd"], fields[order])
        year = np.where(year < 100, year + np.where(year < CENTURY_PIVOT, 2000, 1900), year)
        text = [f"{y:04d}-{m:02d}-{d:02d}" for y, m, d in zip(year, month, day, strict=True)]
        readings[order] = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce").as_unit("us")
    return readings


def _split_date(date: str) -> tuple[int, int, int, bool] | None:
    """Return three numbers as written, or the year, month and day; and whether they are the latter."""
    numbers = re.findall(r"\d+", date)
    if len(numbers) == 1:
        digits = numbers[0]
        if digits[:2] in ("19", "20") and int(digits[4:6]) <= 12:
            return int(digits[:4]), int(digits[4:6]), int(digits[6:]), True
        return int(digits[:2]), int(digits[2:4]), int(digits[4:]), False
    if len(numbers) == 3:
        return int(numbers[0]), int(numbers[1]), int(numbers[2]), len(numbers[0]) > 2
    months = [month for word in words(re.sub(r"\d", " ", date)) if (month := month_number(word))]
    if not months:
        return None
    year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return int(year), months[0], int(day), True
