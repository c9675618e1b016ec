"""The columns that tell apart the rows of one time: the meter, the channel and the unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.numbers import MISSING, holds_codes, is_numeric
from metercast.datamodules.readers.parsing.stamps import Stamps
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.sniffing.load.names import is_load_channel, is_other_channel
from metercast.datamodules.readers.sniffing.sample import MOST_PARTS
from metercast.datamodules.readers.table import Table, factorize

MOST_CHANNELS = 24
SAMPLED_ROWS, FEWEST_SAMPLED_TIMES = 100_000, 20
MEASUREMENT = re.compile(r"-[\d.,]+|\d*[.,]0*[1-9][\d.,]*")


def with_keys(
    table: Table,
    stamps: Stamps,
    plan: TablePlan,
    series_column: str | None,
    meters: Collection[str] = (),
    issued: Stamps | None = None,
) -> TablePlan:
    """Give the key columns their roles. A few labels that are not named as meters are channels at first."""
    if plan.having("load", "meter") or plan.channels:
        return _with_fill_down(table, plan)
    free, moments = plan.having("open", "channel"), stamps.codes
    if issued:
        moments = pd.factorize(moments.astype(np.int64) * len(issued.moments) + issued.codes)[0]
    if not series_column and meters:  # A column that names the meters of an earlier reading is theirs.
        series_column = next(
            (name for name in free if not is_numeric(table, name) and {*table.sample(name)} & {*meters}), None
        )
    named = table.column(series_column, "data.series_column") if series_column else None
    keys = _find_keys(table, moments, free, named, bool(plan.having("day_column")))
    series, channel = keys.series, keys.channel
    is_unnamed = series and not (named or channel or _is_named(series[-1]) or holds_codes(table, series[-1]))
    if is_unnamed and 1 < len(table.labels(series[-1]).categories) <= MOST_PARTS:
        series, channel = series[:-1] or keys.owner, series[-1]
    plan = plan.assigning("unit", keys.units).assigning("meter", series).assigning("channel", [channel])
    # Meters that take two columns to name are named in this order.
    return _with_fill_down(
        table,
        replace(plan, columns={name: plan.columns[name] for name in (*series, *plan.columns)})
        if series[1:]
        else plan,
    )


def _with_fill_down(table: Table, plan: TablePlan) -> TablePlan:
    """Recognise a name that stands only in the first of its rows."""
    for column in plan.having("meter") if plan.fill_down is None else ():
        labels = table.labels(column)
        if (
            "" in labels.categories[1:]
            and (labels != "").sum() == len(labels.categories) - 1 < len(labels) / 2
        ):
            return replace(plan, fill_down=True)
    return plan


@dataclass(frozen=True)
class Keys:
    series: list[str]
    """The columns that name a series: several where it takes both a site and its meter."""
    channel: str | None
    """The column that says what a row measures, such as import or export."""
    units: list[str]
    owner: list[str]
    """A constant identifier beside the column of `series`, whose labels may then be parts of one meter."""


def _find_keys(table: Table, moments: np.ndarray, free: list[str], named: str | None, day_rows: bool) -> Keys:
    """Find the keys among the `free` columns. `moments` number the rows' times, and `named` is the user's."""
    if (stride := min(len(moments) // SAMPLED_ROWS, (int(moments.max()) + 1) // FEWEST_SAMPLED_TIMES)) > 1:
        rows = np.flatnonzero((np.arange(int(moments.max()) + 1) % (stride | 1) == 0)[moments])
        table, moments = table.only(rows), moments[rows]
    cells, moments = table.cells, pd.factorize(moments)[0]
    numeric = {name for name in free if is_numeric(table, name)}
    texts = [name for name in free if name not in numeric and name != named]
    units, texts = [name for name in texts if _holds_units(table, name)], list(filter(_may_be_a_key, texts))
    labels = {name: list(filter(None, table.labels(name).categories)) for name in texts}
    few = [name for name in texts if len(labels[name]) <= MOST_CHANNELS]
    channels = [name for name in few if _could_be_channel(name, labels[name])]
    known = [name for name in channels if all(map(_is_channel, labels[name]))]
    # A flag may differ between a time's import and export, and so must tell more apart than they do.
    groups = _subgroups(moments, cells[known[0]]) if known else moments
    repeated = len(moments) > 1.05 * (moments.max() + 1)

    def could_name_series(name: str) -> bool:
        if name in texts and name not in units + channels:
            is_named = _is_named(name) and not headers.is_load(name)
            is_steady = is_named and not _flickers(groups, moments, cells[name])
            return is_steady or _tells_apart(groups, cells[name])
        could_be = _is_named(name) or repeated or holds_codes(table, name)
        if name not in numeric or not could_be or not (len(numeric) > 1 or day_rows or repeated):
            return False
        if headers.mentions(name, vocabulary.NOT_LOAD) or headers.is_load(name):
            return False
        if any(map(MEASUREMENT.fullmatch, table.sample(name))):
            return _is_named(name) and day_rows
        if holds_codes(table, name) or (_is_named(name) and (day_rows or _names_an_identifier(name))):
            return True
        # Meters' numbers are about as many as one time has rows.
        are_few = repeated and cells[name].nunique() <= 2 * np.bincount(moments).max()
        return bool(are_few) and _tells_apart(groups, cells[name])

    def rank(name: str) -> tuple[float, bool, int, int]:
        """Put first the column that best tells rows of one time apart, then the one that is named for it."""
        apart = round((_subgroups(groups, cells[name]).max() + 1) / len(cells), 2)
        digits = len(table.sample(name)[0]) if holds_codes(table, name) and not _is_named(name) else 0
        return -apart, not _is_named(name), cells[name].nunique(), -digits

    # Names repeat, unlike row numbers. One day of rows per day is enough, though.
    most = len(cells) if day_rows and not moments.any() else max(1, len(cells) // 2)
    found = [name for name in free if not named and could_name_series(name) and cells[name].nunique() <= most]
    series = [named] if named else sorted(found, key=rank)[:1]
    within = _subgroups(moments, cells[series[0]]) if series else moments
    channel = next((name for name in channels if name in known or _tells_apart(within, cells[name])), None)
    within = _subgroups(within, cells[channel]) if channel else within
    further = [name for name in texts if name not in (*series, channel) and _tells_apart(within, cells[name])]
    series += further[:1]
    unnamed = [name for name in series if name in few and not _is_named(name)]
    if unnamed and not channel and (len(series) == 2 or unnamed[-1] in units):
        series.remove(channel := unnamed[-1])
    constant = [name for name in found if name not in series and cells[name].nunique() == 1]
    owners = sorted(
        (name for name in constant if name in numeric or _names_an_identifier(name) or _is_named(name)),
        key=rank,
    )
    return Keys(series, channel, units, owners[:1] if series and not _is_named(series[0]) else [])


def _is_named(name: str) -> bool:
    return headers.mentions(name, vocabulary.SERIES)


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
    is_named = headers.says_only(str(column.name), vocabulary.SERIES, vocabulary.IDENTIFIER)
    fewest = 2 * len(labels) if is_named else 0  # One meter may follow another.
    changes = np.count_nonzero(np.diff(codes[moments.argsort()]))
    return bool(fewest < changes < 0.4 * len(codes) and _subgroups(groups, column).max() == groups.max())


def _names_an_identifier(name: str) -> bool:
    """Return whether a column is named as an identifier: "meter_id" is, but "meter_1" is a meter."""
    is_meter = headers.says_only(name, vocabulary.METER, "zone")
    is_named = is_meter or headers.mentions(name, vocabulary.IDENTIFIER)
    return headers.words(name)[-1] in ("id", "series") or (is_named and not re.search(r"\d", name))


def _holds_units(table: Table, name: str) -> bool:
    labels = {label for label in table.sample(name) if label.lower() not in MISSING}
    if headers.is_just(table.namesakes.get(name, name), vocabulary.UNIT):
        return any(headers.unit_in(label) or headers.is_not_load(label) for label in labels)
    are_units = (headers.is_unit(label) or headers.is_only_not_load(label) for label in labels)
    return any(map(headers.unit_in, labels)) and all(are_units)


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
    if _is_named(name) and not all(map(_is_channel, labels)):
        return False  # Beside "Hall", a site called "Import" is a meter.
    return any(map(is_load_channel, labels)) and any(map(headers.is_only_not_load, labels))
