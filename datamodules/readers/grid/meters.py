"""From the gridded rows of one table to its meters, whose parts are added up, kept apart or left out."""

from collections.abc import Collection
from itertools import combinations

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import flag
from metercast.datamodules.panel.panel import rows_of, take_rows
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.readers.columns import headers
from metercast.datamodules.readers.columns.keys import IMPORT_CODE
from metercast.datamodules.readers.columns.load_columns import MOST_PARTS, PART, Choice, describes_one_meter
from metercast.datamodules.readers.grid.parts import add_up, find_others, find_settings, take_turns

SAMPLED_METERS = 10


def as_meters(
    choice: Choice, names: list[tuple[str, str]], load: np.ndarray, grid: TimeGrid, settled: Collection[str]
) -> tuple[list[str], np.ndarray, list[str]]:
    """Return the meters, their load, and the parts in it. `names` give each row's meter and part.

    The `settled` names are meters, as the user has named them or a model was trained on them.
    """
    table, keys, signs = choice.layout.table, choice.layout.keys, choice.signs
    meters, parts = (list(dict.fromkeys(column)) for column in zip(*names, strict=True))
    by_column = len(parts) > 1 or meters == [""] or (len(meters) == 1 and parts[0] in settled)
    apart = ["/".join(filter(None, pair)) if choice.key else pair[by_column] for pair in names]
    sure = {part for (_, part), name in zip(names, apart, strict=True) if name in settled}
    if not signs and 1 < len(parts) <= MOST_PARTS and len(sure) < len(parts):
        sampled = [f"{meter}/{part}" for part in parts for meter in meters[:SAMPLED_METERS]]
        rows = take_rows(load, rows_of(sampled, list(map("/".join, names)))).reshape(len(parts), -1)
        values = pd.DataFrame(rows.T, grid.clock(np.arange(rows.shape[1]) % load.shape[1]), parts)
        parts, is_sum = _judge(choice, values, sure, len(meters) == 1, was_one={*settled} == {"load"})
        signs = dict.fromkeys(parts, 1) if is_sum or (len(parts) == 1 and meters[0] and not sure) else {}
    if not signs and len(meters) > 1 and len(parts) > 1 and not choice.key:
        raise InputError(
            f"{table.source.path} names its meters in '{keys.series[0]}', so one column must hold the load. "
            f"{flag('load_columns', parts[:1])} picks one, and {flag('channels', parts)} adds them up."
        )
    kept = np.flatnonzero(rows_of([part for _, part in names], list(signs or parts)) >= 0)
    if not signs:
        return [apart[row] for row in kept], load if len(kept) == len(load) else load[kept], parts
    if len(signs) > 1:
        terms = " ".join(f"{'+-'[sign < 0]} {part}" for part, sign in signs.items()).removeprefix("+ ")
        table.source.note(f"Added up each meter's channels: {terms}.")
    by_meter = pd.Series(kept).groupby([names[row][0] for row in kept], sort=False).agg(list)
    sums = [add_up(load[own], np.array([signs[names[row][1]] for row in own])) for own in by_meter]
    unnamed = table.labels(keys.owner[0])[0] if keys.owner else choice.columns[0] if choice.key else "load"
    return [meter or unnamed for meter in by_meter.index], np.stack(sums), list(signs)


def _judge(
    choice: Choice, values: pd.DataFrame, sure: set[str], is_alone: bool, was_one: bool
) -> tuple[list[str], bool]:
    """Return the parts that are load and whether they add up, and warn of each guess.

    The `sure` parts are meters. The table `is_alone` if it names at most one meter beside its parts, and
    it `was_one` meter in a model's training.
    """
    layout, source, names = choice.layout, choice.layout.table.source, list(values)
    are_registers = all(map(IMPORT_CODE.fullmatch, names)) or (values.count(axis=1) > 1).mean() < 0.01
    if choice.channels and are_registers and not sure:
        return names, True
    are_meters_labels = choice.key and not choice.channels
    is_one_meter = bool(layout.keys.owner) if are_meters_labels else was_one or describes_one_meter(layout)
    headings = {name: layout.table.heading(name) for name in names}
    others = find_others(values, headings, sure, is_one_meter)
    kept = [name for name in names if name not in others]
    each = flag("series_column", choice.key) if choice.key else flag("load_columns", names)
    each = f"{each} reads each as a meter." if is_alone else f"{flag('channels', names[:1])} reads only that."
    took = f"Took {list_names(kept)} in {source.name} for"
    if others:
        instead = f" {flag('channels', list(others)[:1])} reads that one instead." * is_one_meter
        source.warn(f"{took} the load, as {'; '.join(others.values())}.{instead} {each}")
    if len(kept) == 1 or sure:
        return kept, False
    if take_turns(values[kept], is_one_meter):
        source.warn(f"{took} registers of one meter, as they take turns. {each}")
        return kept, True
    are_alike = layout.is_long or all(headers.is_load(name) or PART.search(name) for name in kept)
    has_turns = any(take_turns(values[[*two]], False) for two in combinations(kept, 2))
    is_a_swap = values[kept].count(axis=1).max() == 1 and values[kept].count().all()
    if has_turns or is_a_swap or (is_one_meter and are_alike):
        source.warn(f"{took} separate meters. {flag('channels', kept)} adds them up; a shorter list picks.")
    elif 0 < len(odd := find_settings(values[kept])) < len(kept):
        source.warn(f"{took} meters, yet {'; '.join(odd.values())}. {flag('exclude', odd)} leaves it out.")
    return kept, False
