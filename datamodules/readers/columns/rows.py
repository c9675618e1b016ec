"""Which rows hold a reading: by --data.where, and by what a row says of its length and its status."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import count, flag
from metercast.datamodules.panel.timegrid import DAY, HOUR, describe_duration
from metercast.datamodules.readers.columns import headers, vocabulary
from metercast.datamodules.readers.columns.layouts import Readings
from metercast.datamodules.readers.columns.numbers import is_numeric
from metercast.datamodules.readers.table import NotReadings, Table

MOST_STATUSES = 12
NO_DATA = re.compile(r"(?i)no[ _]?(data|read\w*)|not[ _](valid|available|received)")
ABOUT_OTHER_THINGS = (vocabulary.GENERATION, vocabulary.OTHER_COMMODITY)
SHORTEST_STRETCH = 12 * HOUR
"""Longer readings are a change of step if they go on for so long."""


def matching_rows(table: Table, where: list[str]) -> tuple[Table, list[str]]:
    """Return the rows that match, and the columns that were tested. One of a column's values will do."""
    tests: dict[tuple[str, str], list[str]] = {}
    for condition in where:
        if not (parts := re.fullmatch(r"(.+?)(!?=)(.*)", condition)):
            raise InputError(f"--data.where cannot test '{condition}'. Write it like [Type=Electricity].")
        tests.setdefault((table.column(parts[1], "--data.where"), parts[2]), []).append(parts[3].strip())
    for (column, relation), values in tests.items():
        labels = table.labels(column)
        matches = labels.categories.str.casefold().isin([value.casefold() for value in values])
        if not len(rows := np.flatnonzero((matches == (relation == "="))[labels.codes])):
            raise NotReadings(
                f"No row of {table.source.path} has {column}{relation}{list_names(values)} (--data.where). "
                f"That column holds {list_names(labels.categories, 8)}."
            )
        table = table.only(rows)
    return table, [column for column, _ in tests]


def without_totals(readings: Readings) -> Readings:
    """Leave out the rows that say that they cover several intervals, unless they are a change of step."""
    stamps, source, lengths = readings.stamps, readings.source, readings.stamps.lengths
    if lengths is None or len(counts := lengths[lengths > pd.Timedelta(0)].value_counts()) < 2:
        return readings
    usual = counts.index[counts >= counts.max() / 10].min()
    is_clock_change = (lengths == usual + HOUR) & (stamps.times.hour < 4)
    longer = (lengths > 1.5 * usual) & ~is_clock_change
    cells = stamps.codes.astype(np.int64) * len(readings.names) + readings.series
    goes_on = counts.reindex(lengths).to_numpy() * lengths >= np.maximum(SHORTEST_STRETCH, 3 * lengths)
    is_a_step = goes_on & ((lengths <= HOUR) | (abs(lengths - DAY) <= HOUR)) & ~np.isin(cells, cells[~longer])
    if (totals := longer & ~is_a_step).any():
        example = f"line {readings.lines[totals][0]} covers {describe_duration(lengths[totals][0])}"
        source.note(f"Left out {count(totals.sum(), 'total')} in {source.name}: {example}.")
    return readings.only(~totals)


def with_gaps_by_status(
    readings: Readings, loads: list[str], tested: list[str]
) -> tuple[Readings, list[str]]:
    """Make gaps of the load that is marked as no reading, and return the columns of statuses.

    A status says so by its name, or by standing beside zeros alone. The `tested` columns are the user's.
    """
    layout, table, values, source = readings.layout, readings.layout.table, readings.values, readings.source
    others = [] if layout.day_columns else list(pd.Index(layout.other_columns).difference(loads + tested))
    named = [name for name in others if headers.mentions(name, vocabulary.STATUS)]
    named = [name for name in named if not headers.mentions(name, *ABOUT_OTHER_THINGS)]
    for name in named or [name for name in others if not is_numeric(table, name)]:
        labels = table.labels(name)
        own = [at for at, load in enumerate(loads) if not named or table.beside(load, named) == name]
        is_read, is_zero = ~np.isnan(values[:, own]).all(axis=1), ~np.nan_to_num(values[:, own]).any(axis=1)
        for label in labels.categories if len(labels.categories) <= MOST_STATUSES else ():
            rows, rest = is_read & (labels == label), is_read & (labels != label)
            says_so = rows.any() and _says_no_reading(label)
            shows_it = rows.sum() > 2 and is_zero[rows].all() and is_zero[rest].sum() < 0.8 * rest.sum()
            marked = f"{count(rows.sum(), 'reading')} of {source.name} whose {name} is '{label}'"
            if says_so or (shows_it and (named or not rest[rows.argmax() :].any())):
                values = np.require(values, requirements="W")
                values[np.ix_(rows, own)] = np.nan
                keep = flag("where", [f"{name}={other}" for other in labels.categories])
                (source.note if says_so else source.warn)(f"Took {marked} as gaps. {keep} keeps them.")
            elif shows_it:
                source.warn(f"The {marked} are zero. {flag('where', [f'{name}!={label}'])} makes them gaps.")
    return replace(readings, values=values), named


def _says_no_reading(label: str) -> bool:
    """Tell "invalid value" from "no error" and "Bad Homburg"."""
    return headers.names_only(NO_DATA.sub("missing", label), vocabulary.NO_READING)
