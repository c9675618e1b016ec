"""Which columns and channels of a table may hold load, by the flags and by their names."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from string import digits

import pandas as pd

from metercast.datamodules.covariates.names import find_names, quantity_in
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.messages import flag
from metercast.datamodules.panel.units import is_energy
from metercast.datamodules.readers.columns import headers, vocabulary
from metercast.datamodules.readers.columns.keys import Keys, is_load_channel, is_other_channel
from metercast.datamodules.readers.columns.layouts import Layout
from metercast.datamodules.readers.columns.numbers import holds_codes, is_numeric
from metercast.datamodules.readers.table import NotReadings, Table
from metercast.datamodules.settings import SourceSettings

MOST_PARTS = 16
"""More series than these are a fleet, not what one meter measures."""
LOAD_FILES = "load consumption demand export"
PART = re.compile(r"(?i)\b(L[123]|[HN]T|1\.8\.\d)\b|phase|off.?peak")
"""Names a phase or a register."""


@dataclass(frozen=True)
class Choice:
    """What to read of a table. The values may yet show that these series are parts of one meter."""

    layout: Layout
    """Without the rows that are not read."""
    columns: list[str]
    channels: list[str]
    covariate_channels: list[str]
    signs: dict[str, int]
    """The channels or columns that the user adds up or subtracts."""
    key: str | None
    """The column whose labels are the parts. Without one, the `columns` are."""


def choose_load(
    layout: Layout, settings: SourceSettings, named: list[str], trained: Collection[str]
) -> Choice:
    """Choose the channels and the columns. `named` are the columns that the user has named as load."""
    table, keys, given = layout.table, layout.keys, settings.channels or []
    key = keys.channel or next(reversed(keys.series), None)
    labels = table.labels(key).categories.tolist() if key else []
    signs, channels, wanted = _signs(table, given, labels), list[str](), list[str]()
    if signs or keys.channel:
        keys = keys if keys.channel else Keys(keys.series[:-1] or keys.owner, key, keys.units)
        layout, wanted = replace(layout, keys=keys), find_names(settings.named_covariates, labels)
        channels = list(signs) or _choose_channels(layout, [name for name in labels if name not in wanted])
        layout = layout.with_labels(key, channels + wanted)
    elif key and not settings.series_column:
        meters = [name for name in labels if name in trained or not headers.is_only_not_load(name)]
        if 0 < len(meters) < len(labels):
            left_out = f"Left out {list_names(sorted({*labels} - {*meters}), 5)}, which is named as no load."
            table.source.warn(f"{left_out} {flag('series_column', key)} reads each as a meter.")
            layout = layout.with_labels(key, meters)
    if given and not signs:
        named = list(signs := _signs(table, given, layout.other_columns, labels))
    name = table.source.name  # No column says what a row per day holds.
    if layout.day_columns and headers.is_not_load(name) and not headers.mentions(name, LOAD_FILES):
        table.source.warn(f"Took {name} for load. If it is not, {flag('covariates', [name])} is its place.")
    columns = ["load"] if layout.day_columns else named or _choose_columns(layout, settings, trained)
    if len(columns) > 1 and len(channels) > 1:
        problem = "has several channels, so one column must hold the load"
        raise InputError(f"{table.source.path} {problem}. {flag('load_columns', columns[:1])} picks one.")
    are_labels = len(keys.series) == len(columns) == 1 < len(labels) <= MOST_PARTS and not (channels or signs)
    is_keyed = are_labels and not settings.series_column
    is_keyed |= len(channels) > 1 or (len(columns) == 1 and any(name in signs for name in channels))
    return Choice(layout, columns, channels, wanted, signs, key if is_keyed else None)


def describes_one_meter(layout: Layout) -> bool:
    """Return whether the columns are what one meter measures, rather than a meter each."""
    names = list(map(layout.table.heading, layout.other_columns))
    words = (vocabulary.GENERATION, vocabulary.TARIFF)
    says = (headers.is_generic(name) or headers.mentions(name, *words) or PART.search(name) for name in names)
    return layout.is_long or (len(names) <= 3 * MOST_PARTS and any(says))


def _choose_columns(layout: Layout, settings: SourceSettings, trained: Collection[str]) -> list[str]:
    """Choose the columns of load. One that a model was `trained` on stays a meter, whatever its name."""
    table, heading, is_one_meter = layout.table, layout.table.heading, describes_one_meter(layout)
    covariates = find_names(settings.named_covariates, layout.other_columns)
    offered = [name for name in layout.other_columns if name not in covariates + layout.keys.owner]
    numeric = [name for name in offered if is_numeric(table, name) and not holds_codes(table, name)]
    likely = {name for name in numeric if not headers.is_not_load(heading(name))}
    # Beside m1 and m2, m3 is no volume.
    stems = Counter(name.rstrip(digits) for name in likely - table.namesakes.keys())
    likely |= {name for name in numeric if name[-1].isdigit() and stems[name.rstrip(digits)] > 1}
    loads = [name for name in numeric if name in likely and (not layout.is_long or table.sample(name))]
    named = [name for name in loads if headers.is_load(heading(name))]
    # One "demand" among weather columns is one series, not a fleet.
    is_alone = len(named) == 1 and (len(loads) < len(numeric) or bool(covariates))
    is_alone = is_alone and headers.mentions(named[0], vocabulary.CONSUMPTION)
    if named and (layout.is_long or is_alone or all(headers.is_generic(heading(name)) for name in named)):
        loads = named
    if is_one_meter:
        units = {name: layout.keys.units[1:] and table.beside(name, layout.keys.units) for name in loads}
        texts = {name: " ".join(table.sample(own)) if own else heading(name) for name, own in units.items()}
        loads = _energy_first(texts)
    kept = {*loads, *(() if layout.is_long else trained)}
    if not (loads := [name for name in numeric if name in kept]):
        problem = f"has no column that looks like load among {list_names(table.cells, 8)}."
        remedy = f" If it is {numeric[0]}, {flag('load_columns', numeric[:1])} says so." if numeric else ""
        raise NotReadings(f"{table.source.path} {problem}{remedy}")
    if not is_one_meter and (doubled := [table.namesakes[name] for name in loads if name in table.namesakes]):
        problem = f"has several columns named {doubled[0]}. Each later one has its position added"
        raise InputError(f"{table.source.path} {problem}, so {flag('load_columns', loads)} reads them all.")
    _report(table, loads, [name for name in offered if name not in kept], likely)
    return loads


def _report(table: Table, loads: list[str], unused: list[str], likely: set[str]) -> None:
    source, named = table.source, [name for name in loads if headers.is_load(table.heading(name))]
    if unused:
        source.note(
            f"Left out columns that do not look like load: {list_names(unused)}. To use one, list it in "
            "--data.load_columns, --data.past_covariates or --data.future_covariates."
        )
    if unknown := [name for name in unused if name in likely and len(set(table.sample(name))) > 2]:
        took = f"Took {list_names(loads, 3)} for the load of {source.name}, not {list_names(unknown, 5)}."
        source.warn(f"{took} {flag('load_columns', unknown[:1])} reads that one; list more to read more.")
    if 0 < len(named) < len(loads):
        unsure = list_names((name for name in loads if name not in named), 10)
        source.warn(f"Took {unsure} for load too. If that is wrong, {flag('load_columns', named)} says so.")
    # In a fleet, "Solar Street" and "NO" may well be meters. A column of the calendar has few values.
    maybe = [name for name in unused if not (named or quantity_in(name) or headers.is_only_not_load(name))]
    maybe = [name for name in maybe if is_numeric(table, name) and len(set(table.sample(name))) > 60]
    if maybe:
        every = flag("load_columns", loads + maybe)
        source.warn(f"Left out {list_names(maybe, 5)} for the name alone. {every} reads all as meters.")


def _choose_channels(layout: Layout, labels: list[str]) -> list[str]:
    source, table, keys = layout.table.source, layout.table, layout.keys
    chosen = list(filter(is_load_channel, labels)) or [name for name in labels if not is_other_channel(name)]
    if not chosen:
        problem = f"has no channel that looks like load among {list_names(labels, 8)}"
        raise NotReadings(f"{source.path} {problem}. {flag('channels', labels[:1])} reads the first.")
    units = pd.Series(table.labels(keys.units[0]), table.labels(keys.channel)) if keys.units else pd.Series()
    units = units[~units.index.duplicated()].to_dict()
    chosen = _energy_first({label: units.get(label, label) for label in chosen})
    if unused := [label for label in labels if label not in chosen]:
        read = f"Read the channel {list_names(chosen)}, and left out {list_names(unused)}."
        if unknown := [label for label in unused if not is_other_channel(label)]:
            source.warn(f"{read} {flag('channels', unknown[:1])} reads that one; list more to add them up.")
        else:
            source.note(f"{read} --data.channels names those to add up.")
    return chosen


def _energy_first(texts: dict[str, str]) -> list[str]:
    """Keep those with a unit of energy, beside which a power is a peak, a limit or the same again."""
    return [name for name, text in texts.items() if is_energy(headers.unit_in(text))] or list(texts)


def _signs(
    table: Table, given: list[str], choices: list[str], labels: list[str] | None = None
) -> dict[str, int]:
    """Return the signs of --data.channels. Columns, which are tried after the `labels`, must all exist."""
    signs, absent = dict[str, int](), []
    for entry in given:
        name = entry.removeprefix("-")
        found = [choice for choice in choices if choice.lower() == name.lower()]
        if labels is not None:  # A position or a word of the name will do.
            partly = [choice for choice in choices if {*headers.words(name)} <= {*headers.words(choice)}]
            found = [choice for choice in choices if choice == table.find(name)] or partly
        signs |= {found[0]: 1 if name == entry else -1} if len(found) == 1 else {}
        absent += [name] if len(found) != 1 else []
    if absent and (signs or labels is not None):
        remedy = suggest(absent[0], [*(labels or ()), *choices])
        problem = f"has no channel '{absent[0]}' (--data.channels). {remedy}"
        if labels is not None:
            raise NotReadings(f"{table.source.path} {problem}")
        table.source.warn(f"{table.source.name} {problem}")
    return signs
