"""The columns that tell apart the rows of one time (meter, channel), and the sum of a meter's channels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import list_names
from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.columns.numbers import is_numeric
from datamodules.readers.table import Table, as_text, spread_sample

MOST_CHANNELS = 24
IMPORT_CODE = re.compile(r"E\d|A\+|(1-\d:)?1\.(8|29)\.\d")
"""NEM12's suffixes and OBIS codes."""
OTHER_CODE = re.compile(r"[BQK]\d|A-|R[+-]|(1-\d:)?[2-8]\.(8|29)\.\d")


@dataclass(frozen=True)
class Keys:
    series: list[str]
    """The columns that name a series: several where it takes both a site and its meter."""
    channel: str | None = None
    """The column that says what a row measures, such as import or export."""
    unit: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (*self.series, self.channel, self.unit) if name]


def is_load_channel(label: str) -> bool:
    return bool(IMPORT_CODE.fullmatch(label)) or headers.is_load(label)


def is_other_channel(label: str) -> bool:
    return bool(OTHER_CODE.fullmatch(label)) or headers.is_not_load(label)


def find_keys(
    table: Table, moments: np.ndarray, candidates: list[str], named: str | None, day_rows: bool
) -> Keys:
    """Find the key columns. `moments` number the rows' times, and `named` is the user's series column."""
    cells = table.cells
    repeated = len(moments) > 1.05 * (moments.max() + 1)
    numeric = {name for name in candidates if is_numeric(table, name)}
    texts = [name for name in candidates if name not in numeric and name != named]
    unit = next((name for name in texts if _holds_units(cells[name])), None)
    texts = [
        name
        for name in texts
        if _names_both_directions(name)
        or not headers.mentions(name, vocabulary.NOT_LOAD)
        or headers.is_just(name, "pricearea weatherzone weatherstation")
    ]
    channels = [name for name in texts if _could_be_channel(name, cells[name])]

    def could_name_series(name: str) -> bool:
        is_named = headers.mentions(name, vocabulary.SERIES) and not headers.is_load(name)
        if name not in numeric:
            is_free = name in texts and name not in (unit, *channels)
            return is_free and (is_named or _tells_apart(moments, cells[name])) and repeats(name)
        if (
            headers.mentions(name, vocabulary.NOT_LOAD)
            or headers.is_load(name)
            or not (len(numeric) > 1 or day_rows or repeated)
        ):
            return False
        if is_named and (day_rows or (_names_an_identifier(name) and _holds_identifiers(cells[name]))):
            return repeats(name)
        return repeated and _numbers_the_rows(moments, cells[name])

    def repeats(name: str) -> bool:
        """Return whether values repeat, unlike row numbers. One day of rows per day is enough, though."""
        first_rows = cells[name].iloc[:100_000]
        return first_rows.nunique() <= max(1, len(first_rows) // 2) or (day_rows and not moments.any())

    found = [named] if named else [name for name in candidates if could_name_series(name)]
    if len(found) > 1:
        # The column that best tells rows of one time apart; among equals, the one that is named for it.
        found.sort(
            key=lambda name: (
                -round((_subgroups(moments, cells[name]).max() + 1) / len(cells), 2),
                not headers.mentions(name, vocabulary.SERIES),
                cells[name].nunique(),
            )
        )
    series = found[:1]
    if series and set(texts) - set(series):
        moments = _subgroups(moments, cells[series[0]])
    channel = next((name for name in channels if _acts_as_channel(moments, cells[name])), None)
    if channel:
        moments = _subgroups(moments, cells[channel])
    further = [name for name in texts if name not in (*series, channel, unit)]
    series += [name for name in further if _tells_apart(moments, cells[name])][:1]
    return Keys(series, channel, unit)


def read_labels(table: Table, column: str) -> pd.Categorical:
    """Return a column's labels, with the categories in the order of their first rows."""
    codes, distinct = pd.factorize(table.cells[column], use_na_sentinel=False)
    names = as_text(pd.Series(distinct)).str.normalize("NFC")
    names = names.str.replace(r'^=?"([^"]*)"$|^\'(\d+)$', r"\1\2", regex=True)  # how spreadsheets keep text
    if (blank := (names == "").to_numpy()).any():
        row = int(np.argmax(blank[codes]))
        raise table.source.refusal(
            table.cells.index[row],
            ",".join(table.cells.iloc[row, :8].astype("str").fillna("")),
            f"names no meter in column '{column}'. Fill it in, or delete the row.",
        )
    merged, categories = pd.factorize(names)
    return pd.Categorical.from_codes(merged[codes], categories)


def _subgroups(groups: np.ndarray, column: pd.Series) -> np.ndarray:
    """Number the distinct pairs of a group and a label."""
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return pd.factorize(groups * len(labels) + codes)[0]


def _tells_apart(groups: np.ndarray, column: pd.Series) -> bool:
    count = groups.max() + 1
    return bool(len(groups) > 1.05 * count and _subgroups(groups, column).max() + 1 > 1.05 * count)


def _names_an_identifier(name: str) -> bool:
    """Return whether a column is named as an identifier: "meter_id" is, but "meter_1" is a meter."""
    if headers.words(name)[-1] in ("id", "series"):
        return True
    if re.search(r"\d", name):
        return False
    return headers.mentions(name, vocabulary.IDENTIFIER) or headers.says_only(name, vocabulary.METER, "zone")


def _holds_identifiers(column: pd.Series) -> bool:
    return not any(re.fullmatch(r"-[\d.,]+|\d*[.,]0*[1-9][\d.,]*", cell) for cell in spread_sample(column))


def _numbers_the_rows(moments: np.ndarray, column: pd.Series) -> bool:
    """Return whether a column has about as many values as one time has rows, as meters' numbers do."""
    if not _holds_identifiers(column) or column.nunique() > 2 * np.bincount(moments).max():
        return False
    return _tells_apart(moments, column)


def _holds_units(column: pd.Series) -> bool:
    labels = set(spread_sample(column))
    if headers.is_just(str(column.name), vocabulary.UNIT):
        return any(headers.unit_in(label) or headers.is_not_load(label) for label in labels)
    return all(map(headers.is_unit, labels)) and any(map(headers.unit_in, labels))


def _names_both_directions(name: str) -> bool:
    """Return whether a name is like "Import/Export"."""
    return headers.mentions(name, vocabulary.CONSUMPTION) and headers.mentions(name, vocabulary.NOT_LOAD)


def _could_be_channel(name: str, column: pd.Series) -> bool:
    if len(set(spread_sample(column))) > MOST_CHANNELS:
        return False
    labels = spread_sample(pd.Series(column.unique()), MOST_CHANNELS + 1)
    if len(labels) > MOST_CHANNELS:
        return False
    if headers.mentions(name, vocabulary.CHANNEL) or _names_both_directions(name):
        return any(is_load_channel(label) or is_other_channel(label) for label in labels)
    return any(map(headers.is_load, labels)) and any(map(headers.is_only_not_load, labels))


def _acts_as_channel(groups: np.ndarray, column: pd.Series) -> bool:
    """Return whether a column holds channels, and not a meter's attribute such as its building type."""
    labels = spread_sample(pd.Series(column.unique()), MOST_CHANNELS)
    all_known = all(is_load_channel(label) or is_other_channel(label) for label in labels)
    return all_known or _tells_apart(groups, column)


def combine_channels(
    names: list[tuple[str, str]], values: np.ndarray, channels: list[str], asked: bool, repairs: list[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    """Add up each meter's `channels` where they are parts of one supply, and else keep them apart.

    `names` give the meter and channel of each row of `values`. Other channels are dropped.
    """
    if not channels:
        return tuple(meter for meter, _ in names), values
    rows_by_meter: dict[str, list[int]] = {}
    for row, (meter, channel) in enumerate(names):
        if channel in channels:
            rows_by_meter.setdefault(meter, []).append(row)
    several = [rows for rows in rows_by_meter.values() if len(rows) > 1]
    # Registers for day and night take turns.
    take_turns = all(np.mean((~np.isnan(values[rows])).sum(axis=0) > 1) < 0.01 for rows in several)
    if not (take_turns or asked or all(map(IMPORT_CODE.fullmatch, channels))):
        rows = [row for rows in rows_by_meter.values() for row in rows]
        return tuple("/".join(filter(None, names[row])) for row in rows), values[rows]
    if several:
        repairs.append(f"Added up each meter's channels {list_names(channels)}.")
    totals = [_total(values[rows], take_turns) for rows in rows_by_meter.values()]
    return tuple(rows_by_meter), np.stack(totals)


def _total(parts: np.ndarray, take_turns: bool) -> np.ndarray:
    """Add up channels. A gap in one is a gap in the total, unless it has not started yet or has ended."""
    observed = ~np.isnan(parts)
    started = np.logical_or.accumulate(observed, axis=1)
    goes_on = np.logical_or.accumulate(observed[:, ::-1], axis=1)[:, ::-1]
    complete = take_turns | (observed | ~(started & goes_on)).all(axis=0)
    return np.where(observed.any(axis=0) & complete, np.nansum(parts, axis=0), np.nan).astype(np.float32)
