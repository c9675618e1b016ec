"""Which columns and channels of a table hold load, and in what unit."""

import re
from collections import Counter
from collections.abc import Collection
from string import digits

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names, suggest
from datamodules.panel.units import conversion_factor, parse_unit
from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.columns.keys import is_load_channel, is_other_channel
from datamodules.readers.columns.layouts import Layout
from datamodules.readers.columns.numbers import UNIT_SUFFIX, is_numeric
from datamodules.readers.table import NotReadings, Table, as_text, spread_sample


def choose_load_columns(
    layout: Layout, covariates: list[str], trained: Collection[str], repairs: list[str]
) -> list[str]:
    """Choose the columns of load. One that a model was `trained` on stays a meter, whatever its name."""
    table, is_long = layout.table, bool(layout.keys.series or layout.keys.channel)
    offered = [name for name in layout.other_columns if name not in covariates]
    numeric = [name for name in offered if is_numeric(table, name)]
    loads = [name for name in numeric if not headers.is_not_load(table.heading(name))]
    loads += _numbered_like(loads, numeric)
    if is_long:
        loads = [name for name in loads if table.cells[name].notna().any()]
    named = [name for name in loads if headers.is_load(table.heading(name))]
    # One "demand" among weather columns is one series, not a fleet.
    has_others = bool(covariates) or len(loads) < len(numeric)
    among_covariates = len(named) == 1 and (
        headers.is_only_load(named[0]) or (has_others and headers.mentions(named[0], vocabulary.CONSUMPTION))
    )
    if named and (is_long or among_covariates):
        loads = named
    kept = {*loads, *(() if is_long else trained)}
    loads = [name for name in numeric if name in kept]
    if not loads:
        raise NotReadings(
            f"{table.source.path} has no column that looks like load among {list_names(table.cells, 8)}. "
            "Name it with --data.load_columns."
        )
    if unused := [name for name in offered if name not in kept]:
        repairs.append(
            f"Left out columns that do not look like load: {list_names(unused)}. To use one, list it in "
            "--data.load_columns, --data.past_covariates or --data.future_covariates."
        )
    if named and (unsure := [name for name in loads if name not in named]):
        repairs.append(
            f"Took {list_names(unsure, 10)} for meters too, beside {list_names(named, 3)}. If they are not, "
            "name the load with --data.load_columns."
        )
    return loads


def _numbered_like(loads: list[str], columns: list[str]) -> list[str]:
    """Return other columns that two loads differ from only by number: beside m1 and m2, m3 is no volume."""
    stems, taken = Counter(name.rstrip(digits) for name in loads), set(loads)
    numbered = [name for name in columns if name not in taken and name[-1:].isdigit()]
    return [name for name in numbered if stems[name.rstrip(digits)] > 1]


def choose_channels(
    table: Table, labels: list[str], given: list[str] | None, repairs: list[str]
) -> list[str]:
    if given:
        wanted = {name.lower() for name in given}
        if chosen := [label for label in labels if label.lower() in wanted]:
            return chosen
        raise NotReadings(
            f"{table.source.path} has no channel '{given[0]}' (--data.channels). {suggest(given[0], labels)}"
        )
    chosen = [label for label in labels if is_load_channel(label)]
    chosen = chosen or [label for label in labels if not is_other_channel(label)]
    if not chosen:
        raise NotReadings(
            f"{table.source.path} has no channel that looks like load among {list_names(labels, 8)}. "
            "Name it with --data.channels."
        )
    if unused := [label for label in labels if label not in chosen]:
        repairs.append(
            f"Read the channel {list_names(chosen)}, and left out {list_names(unused)}. "
            "--data.channels names those to add up."
        )
    return chosen


def stated_unit(table: Table, loads: list[str], channels: list[str], given: str | None) -> set[str]:
    """Return the units that the header states, or else the channels' names, the cells or the titles."""
    units = {unit for name in loads if (unit := headers.unit_in(table.heading(name)))}
    units = units or {unit for label in channels if (unit := headers.unit_in(label))}
    if not units and loads and loads[0] not in table.typed_numbers:
        sample = spread_sample(table.cells[loads[0]])
        suffixes = (re.search(rf"\d{UNIT_SUFFIX}", cell.lower()) for cell in sample)
        units = {unit for suffix in suffixes if suffix and (unit := headers.unit_in(suffix[1].upper()))}
    if len(units) > 1 and not given:
        raise InputError(
            f"The load in {table.source.path} is in different units ({list_names(sorted(units))}). "
            f"Choose what is in one unit with --data.{'channels' if channels else 'load_columns'}."
        )
    # "12 kW" in a title is a rating, not the unit of the readings.
    titles = (re.sub(r"\d\s*[kMG]?Wh?p?\b", "", title) for title in table.titles)
    titled = {unit for title in titles if (unit := headers.unit_in(title))}
    return units or (titled if len(titled) == 1 else set())


def unit_factors(table: Table, column: str, is_load: np.ndarray) -> tuple[str | None, np.ndarray]:
    """Return the commonest unit in a column of units, and the factor that takes each row of load to it."""
    codes, labels = pd.factorize(as_text(table.cells[column]).where(is_load, ""))
    units = [headers.unit_in(label) or parse_unit(label) for label in labels]
    counts = np.bincount(codes) * np.array([bool(unit) for unit in units])
    wanted = units[int(counts.argmax())]
    factors = [conversion_factor(unit or wanted, wanted) for unit in units]
    if None in factors:
        raise table.refusal(
            table.cells[column],
            int(np.argmax(codes == factors.index(None))),
            f"cannot be converted to {wanted}, the unit of the other rows. Keep the rows of one unit.",
        )
    return wanted or None, np.array(factors, dtype=np.float32)[codes]
