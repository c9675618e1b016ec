"""The columns that tell apart the rows of one time: the meter, the channel and the unit."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.columns.numbers import MISSING, holds_codes, is_numeric
from datamodules.readers.table import Table, factorize, labels_of

MOST_CHANNELS = 24
SAMPLED_ROWS, FEWEST_SAMPLED_TIMES = 100_000, 20
IMPORT_CODE = re.compile(r"E\d|A\+|(1-\d:)?1\.(8|29)\.\d")
"""NEM12's suffixes and OBIS codes."""
OTHER_CODE = re.compile(r"[BQK]\d|A-|R[+-]")


@dataclass(frozen=True)
class Keys:
    series: list[str]
    """The columns that name a series: several where it takes both a site and its meter."""
    channel: str | None
    """The column that says what a row measures, such as import or export."""
    units: list[str]
    owner: list[str] = field(default_factory=list)
    """A constant identifier beside the column of `series`, whose labels may then be parts of one meter."""


def is_load_channel(label: str) -> bool:
    is_electricity = headers.is_just(label, vocabulary.ELECTRICITY)
    return bool(IMPORT_CODE.fullmatch(label)) or headers.is_load(label) or is_electricity


def is_other_channel(label: str) -> bool:
    return bool(OTHER_CODE.fullmatch(label)) or headers.is_not_load(label)


def find_keys(
    table: Table, moments: np.ndarray, candidates: list[str], named: str | None, day_rows: bool
) -> Keys:
    """Find the key columns. `moments` number the rows' times, and `named` is the user's series column."""
    if (stride := min(len(moments) // SAMPLED_ROWS, (int(moments.max()) + 1) // FEWEST_SAMPLED_TIMES)) > 1:
        rows = np.flatnonzero(moments % (stride | 1) == 0)
        table, moments = table.only(rows), moments[rows]
    cells, moments = table.cells, pd.factorize(moments)[0]
    repeated = len(moments) > 1.05 * (moments.max() + 1)
    numeric = {name for name in candidates if is_numeric(table, name)}
    texts = [name for name in candidates if name not in numeric and name != named]
    units = [name for name in texts if _holds_units(table, name)]
    texts = [name for name in texts if _may_be_a_key(name)]
    channels = [name for name in texts if _could_be_channel(name, _labels(cells[name]))]
    # A flag may differ between a time's import and export, and so must tell more apart than they do.
    known = [name for name in channels if all(map(_is_channel, _labels(cells[name])))]
    groups = _subgroups(moments, cells[known[0]]) if known else moments

    def could_name_series(name: str) -> bool:
        is_named = headers.mentions(name, vocabulary.SERIES) and not headers.is_load(name)
        if name not in numeric:
            if name not in texts or name in units + channels:
                return False
            return _tells_apart(groups, cells[name]) or (
                is_named and not _flickers(groups, moments, cells[name])
            )
        if not (is_named or repeated or holds_codes(table, name)) or not (
            len(numeric) > 1 or day_rows or repeated
        ):
            return False
        if headers.mentions(name, vocabulary.NOT_LOAD) or headers.is_load(name):
            return False
        if any(re.fullmatch(r"-[\d.,]+|\d*[.,]0*[1-9][\d.,]*", cell) for cell in table.sample(name)):
            return is_named and day_rows
        if holds_codes(table, name) or (is_named and (day_rows or _names_an_identifier(name))):
            return True
        # Meters' numbers are about as many as one time has rows.
        return (
            repeated
            and cells[name].nunique() <= 2 * np.bincount(moments).max()
            and _tells_apart(groups, cells[name])
        )

    def repeats(name: str) -> bool:
        """Return whether values repeat, unlike row numbers. One day of rows per day is enough, though."""
        return cells[name].nunique() <= max(1, len(cells) // 2) or (day_rows and not moments.any())

    def rank(name: str) -> tuple[float, bool, int, int]:
        """Put first the column that best tells rows of one time apart, then the one that is named for it."""
        apart = round((_subgroups(groups, cells[name]).max() + 1) / len(cells), 2)
        digits = len(table.sample(name)[0]) if holds_codes(table, name) else 0
        is_named = headers.mentions(name, vocabulary.SERIES)
        return -apart, not is_named, cells[name].nunique(), 0 if is_named else -digits

    found = (
        [named]
        if named
        else sorted((name for name in candidates if could_name_series(name) and repeats(name)), key=rank)
    )
    series = found[:1]
    within = _subgroups(moments, cells[series[0]]) if series else moments
    channel = next((name for name in channels if name in known or _tells_apart(within, cells[name])), None)
    within = _subgroups(within, cells[channel]) if channel else within
    series += [
        name for name in texts if name not in (*series, channel) and _tells_apart(within, cells[name])
    ][:1]
    unnamed = [name for name in series if name != named and not headers.mentions(name, vocabulary.SERIES)]
    unnamed = [name for name in unnamed if name in texts and cells[name].nunique() <= MOST_CHANNELS]
    if unnamed and not channel and (len(series) == 2 or unnamed[-1] in units):
        series.remove(channel := unnamed[-1])
    constant = [name for name in found[1:] if cells[name].nunique() == 1]
    owner = [name for name in constant if name in numeric or _names_an_identifier(name)]
    return Keys(
        series,
        channel,
        units,
        owner[:1] if series and not headers.mentions(series[0], vocabulary.SERIES) else [],
    )


def _labels(column: pd.Series) -> list[str]:
    """Return a column's distinct labels, or none if they are more than a meter has channels."""
    labels = labels_of(column).cat.categories
    return list(filter(None, labels)) if len(labels) <= MOST_CHANNELS else []


def _subgroups(groups: np.ndarray, column: pd.Series) -> np.ndarray:
    """Number the distinct pairs of a group and a label."""
    codes, labels = factorize(column)
    return pd.factorize(groups * len(labels) + codes)[0]


def _tells_apart(groups: np.ndarray, column: pd.Series) -> bool:
    count = groups.max() + 1
    return bool(len(groups) > 1.05 * count and _subgroups(groups, column).max() + 1 > 1.05 * count)


def _flickers(groups: np.ndarray, moments: np.ndarray, column: pd.Series) -> bool:
    """Return whether labels come and go as a flag does. Meters on different clocks change at most rows."""
    codes, labels = factorize(column)
    fewest = (
        2 * len(labels)
        if headers.says_only(str(column.name), vocabulary.SERIES, vocabulary.IDENTIFIER)
        else 0
    )
    changes = np.count_nonzero(np.diff(codes[moments.argsort()]))
    return bool(fewest < changes < 0.4 * len(codes) and _subgroups(groups, column).max() == groups.max())


def _names_an_identifier(name: str) -> bool:
    """Return whether a column is named as an identifier: "meter_id" is, but "meter_1" is a meter."""
    if headers.words(name)[-1] in ("id", "series"):
        return True
    is_named = headers.mentions(name, vocabulary.IDENTIFIER) or headers.says_only(
        name, vocabulary.METER, "zone"
    )
    return is_named and not re.search(r"\d", name)


def _holds_units(table: Table, name: str) -> bool:
    labels = {label for label in table.sample(name) if label.lower() not in MISSING}
    if headers.is_just(table.namesakes.get(name, name), vocabulary.UNIT):
        return any(headers.unit_in(label) or headers.is_not_load(label) for label in labels)
    return any(map(headers.unit_in, labels)) and all(
        headers.is_unit(label) or headers.is_only_not_load(label) for label in labels
    )


def _names_both_directions(name: str) -> bool:
    """Return whether a name is like "Import/Export"."""
    return headers.mentions(name, vocabulary.CONSUMPTION) and headers.mentions(name, vocabulary.GENERATION)


def _may_be_a_key(name: str) -> bool:
    is_place = headers.is_just(name, "pricearea weatherzone weatherstation")
    return is_place or _names_both_directions(name) or not headers.mentions(name, vocabulary.NOT_LOAD)


def _is_channel(label: str) -> bool:
    return is_load_channel(label) or is_other_channel(label)


def _could_be_channel(name: str, labels: list[str]) -> bool:
    if headers.mentions(name, vocabulary.CHANNEL) or _names_both_directions(name):
        return any(map(_is_channel, labels))
    return any(map(is_load_channel, labels)) and any(map(headers.is_only_not_load, labels))
