"""From the gridded rows of one table to its meters, whose parts are added up, kept apart or left out."""

from collections.abc import Collection
from itertools import combinations

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names
from datamodules.messages import flag
from datamodules.panel.panel import rows_of, take_rows
from datamodules.panel.timegrid import TimeGrid
from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.columns.keys import IMPORT_CODE
from datamodules.readers.columns.load_columns import (
    MOST_PARTS,
    PART,
    Choice,
    describes_one_meter,
    is_generic,
)
from datamodules.readers.grid.parts import (
    add_up,
    find_contained,
    find_copies,
    find_settings,
    find_sunlit,
    take_turns,
)
from datamodules.readers.table import labels_of

SAMPLED_METERS = 10


def as_meters(
    choice: Choice, names: list[tuple[str, str]], load: np.ndarray, grid: TimeGrid, settled: Collection[str]
) -> tuple[list[str], np.ndarray, list[str]]:
    """Return the meters, their load, and the parts in it. `names` give each row's meter and part.

    The `settled` names are meters, as the user has named them or a model was trained on them.
    """
    table, keys, signs = choice.layout.table, choice.layout.keys, choice.signs
    meters, parts = (list(dict.fromkeys(column)) for column in zip(*names, strict=True))
    side = int(len(parts) > 1 or meters == [""] or (len(meters) == 1 and parts[0] in settled))
    apart = ["/".join(filter(None, pair)) if choice.key else pair[side] for pair in names]
    if not signs and 1 < len(parts) <= MOST_PARTS and not any(name in settled for name in apart):
        rows = rows_of(
            [f"{meter}/{part}" for part in parts for meter in meters[:SAMPLED_METERS]],
            list(map("/".join, names)),
        )
        values = take_rows(load, rows).reshape(len(parts), -1)
        clock = grid.clock(np.arange(values.shape[1]) % load.shape[1])
        parts, is_sum = _judge(
            choice, pd.DataFrame(values.T, clock, parts), len(meters), {*settled} == {"load"}
        )
        signs = dict.fromkeys(parts, 1) if is_sum or (len(parts) == 1 and meters[0]) else {}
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
    alone = (
        labels_of(table.cells[keys.owner[0]]).iloc[0]
        if keys.owner
        else choice.columns[0]
        if choice.key
        else "load"
    )
    return [meter or alone for meter in by_meter.index], np.stack(sums), list(signs)


def _judge(choice: Choice, values: pd.DataFrame, meters: int, was_one: bool) -> tuple[list[str], bool]:
    """Return the parts that are load and whether they add up, and warn of each guess."""
    layout, source, names, reasons = choice.layout, choice.layout.table.source, list(values), dict[str, str]()
    if choice.channels[1:] and (
        all(map(IMPORT_CODE.fullmatch, names)) or (values.count(axis=1) > 1).mean() < 0.01
    ):
        return names, True
    are_labels = choice.key and not choice.channels
    is_one_meter = bool(layout.keys.owner) if are_labels else was_one or describes_one_meter(layout)
    is_named = not choice.key and all(map(headers.is_load, names))
    for find in (find_sunlit, find_copies, find_settings, find_contained):
        if (find is find_contained and not is_one_meter) or not 0 < len(found := find(values)) < values.shape[
            1
        ]:
            continue
        if find is find_settings and not (is_one_meter or is_named or reasons):
            doubt = f"Took all in {source.name} for meters, although {_clauses(found)}."
            source.warn(f"{doubt} {flag('exclude', found)} leaves out what is no meter.")
        else:
            values, reasons = values.drop(columns=list(found)), reasons | found
    kept = list(values)
    is_sum = len(kept) > 1 and take_turns(values, is_one_meter)
    if not is_sum and all(is_generic(layout.table.heading(name)) for name in kept):
        # The finest comes first, then what is named as consumption, then the largest.
        fullness, sizes = values.notna().mean().round(1), values.sum()
        best = max(
            kept,
            key=lambda name: (fullness[name], headers.mentions(name, vocabulary.CONSUMPTION), sizes[name]),
        )
        kept, reasons = [best], reasons | {name: "names no meter either" for name in kept if name != best}
    each = flag("series_column", choice.key) if choice.key else flag("load_columns", names)
    each = f" {each} reads each as a meter." if meters == 1 else ""
    took = f"Took {list_names(kept)} in {source.name} for"
    if reasons:
        why, other = _clauses(reasons), flag("channels", list(reasons)[:1])
        source.warn(
            f"{took} the load, as {why}."
            + (f" {other} reads that one instead." if is_one_meter else "")
            + each
        )
    if is_sum:
        source.warn(f"{took} registers of one meter, as they take turns.{each}")
    are_alike = layout.is_long or all(headers.is_load(name) or PART.search(name) for name in kept)
    has_turns = any(take_turns(values[[*pair]], False) for pair in combinations(kept, 2))
    if kept[1:] and not is_sum and (has_turns or (is_one_meter and are_alike)):
        source.warn(
            f"{took} separate meters. {flag('channels', kept)} adds them up, and a shorter list picks."
        )
    return kept, is_sum


def _clauses(reasons: dict[str, str]) -> str:
    return "; ".join(map(" ".join, reasons.items()))
