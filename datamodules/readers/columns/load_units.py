"""The unit of a table's load."""

import re

import numpy as np

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import flag
from metercast.datamodules.panel.units import conversion_factor, parse_unit
from metercast.datamodules.readers.columns import headers
from metercast.datamodules.readers.columns.load_columns import Choice
from metercast.datamodules.readers.columns.numbers import MISSING, UNIT_SUFFIX
from metercast.datamodules.readers.table import Table


def in_one_unit(choice: Choice, values: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """Convert the rows of load to the commonest unit in their column of units, and return each load's."""
    layout, table, loads, stated = choice.layout, choice.layout.table, choice.columns, dict[str, str]()
    owners = [table.beside(name, layout.keys.units) for name in loads]
    for column in filter(None, dict.fromkeys(owners)):
        labels, own = table.labels(column), [at for at, owner in enumerate(owners) if owner == column]
        is_load = np.ones(len(values), bool)
        if choice.covariate_channels:
            is_load = table.labels(layout.keys.channel).isin(choice.channels)
        counts = np.bincount(labels.codes[is_load], minlength=len(labels.categories))
        is_stated = (counts > 0) & ~labels.categories.str.lower().isin(MISSING)
        if not is_stated.any():
            continue
        units = [headers.unit_in(label) or parse_unit(label) for label in labels.categories]
        wanted = units[int((counts * is_stated).argmax())]
        factors = np.where(is_stated, np.array([conversion_factor(unit, wanted) for unit in units], float), 1)
        stated |= {loads[at]: wanted for at in own}
        if (factors != 1).any():
            by_row = np.where(is_load, factors[labels.codes], 1).astype(values.dtype)
            if np.isnan(by_row).any():
                keep = flag("where", [f"{column}={labels.categories[units.index(wanted)]}"])
                problem = f"cannot be converted to {wanted}, the unit of the other rows. {keep} keeps those."
                raise table.refusal(column, int(np.isnan(by_row).argmax()), problem)
            values = values.copy()
            values[:, slice(None) if layout.day_columns else own] *= by_row[:, None]
            table.source.note(f"Converted {(by_row != 1).sum():,} rows of {table.source.name} to {wanted}.")
    return values, stated


def stated_unit(
    table: Table, loads: list[str], channels: list[str], by_column: dict[str, str], given: str | None
) -> str | None:
    """Return what a column of units says, or else the header, the channels, the cells or the titles."""
    cells = table.sample(loads[0]) if loads[0] in table.cells else []
    suffixes = (re.search(rf"\d{UNIT_SUFFIX}", cell.lower()) for cell in cells)
    # "12 kW" in a title is a rating, not the unit of the readings.
    titled = {headers.unit_in(re.sub(r"\d\s*[kMG]?Wh?p?\b", "", title)) for title in table.titles} - {None}
    statements = (
        {name: by_column.get(name) or headers.unit_in(table.heading(name)) for name in loads},
        {label: headers.unit_in(label) for label in channels},
        {suffix[1]: headers.unit_in(suffix[1].upper()) for suffix in suffixes if suffix},
        {loads[0]: titled.pop() if len(titled) == 1 else None},
    )
    stated = next((found for found in statements if any(found.values())), {})
    units = sorted(set(filter(None, stated.values())))
    if len(units) > 1 and not given:
        alike = [name for name, unit in stated.items() if unit == units[0]]
        raise InputError(
            f"The load in {table.source.path} is in different units ({list_names(units)}). "
            f"{flag('channels' if channels else 'load_columns', alike)} keeps what is in {units[0]}."
        )
    if given and (others := list_names(unit for unit in units if unit != parse_unit(given))):
        says = f"The header of {table.source.name} says {others}, but --data.unit is {parse_unit(given)}."
        table.source.note(f"{says} No value was converted.")
    return min(units, default=None)
