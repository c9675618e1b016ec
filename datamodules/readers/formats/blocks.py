"""The rows below a header as one Table, although they may come in blocks with their own titles and header."""

import re
from itertools import chain, starmap

import numpy as np
import pandas as pd

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.readers.formats.header_row import NUMBER, Header, has_values
from metercast.datamodules.readers.parsing import dates, headers
from metercast.datamodules.readers.table import NotReadings, Source, Table, as_text, column_names, factorize

DATE = re.compile(rf"\b{dates.DATE}\b")
COUNTER = re.compile(r"(?i)\d\d?:\d\d(:\d\d)?|(page|week|part) \d+")
FOOTER = re.compile(r"(?i)((sub)?total|summ?e?|gesamt)\W+\d|end of")
Block = tuple[list[str], pd.DataFrame]
"""The titles and the rows."""


def table_below(source: Source, header: Header, cells: pd.DataFrame, separator: str | None = None) -> Table:
    """Build a Table without empty rows, repeated headers, and columns with no name or content."""
    key = cells.iloc[:, header.key]
    texts = as_text(pd.Series(key.cat.categories) if key.dtype == "category" else key.drop_duplicates())
    if key.hasnans or not texts.str.match(r"\D{0,11}\d").all():
        cells = _without_other_rows(source, header, cells)
    if cells.empty:
        raise NotReadings(f"{source.path} has no rows of data. Export it again with its readings.")
    if sum(map(dates.is_stamp, header.names[:9])) > len(header.names[:9]) / 2:  # A column per day.
        days, clock = list(filter(dates.is_stamp, cells)), cells.columns[header.key]
        cells = (
            cells.astype("str")
            .rename(columns={clock: "time"})
            .melt("time", days, "date", "load", ignore_index=False)
        )
    empty = [name for name in cells if name.startswith("unnamed ") and cells[name].isna().all()]
    filled = cells.drop(columns=empty) if empty else cells
    return Table(source, filled, list(cells), separator, header.titles, header.units)


def _without_other_rows(source: Source, header: Header, cells: pd.DataFrame) -> pd.DataFrame:
    """Take the titles and headers from between the dated rows. Faulty rows stay, to be refused."""
    codes, keys = factorize(cells.iloc[:, header.key])
    dated = np.array([bool(NUMBER.fullmatch(key)) or _is_time(key) for key in as_text(keys)], bool)[codes]
    others, names, kept = np.flatnonzero(~dated).tolist(), list(cells), np.ones(len(cells), bool)
    texts = cells.iloc[others].astype("str").fillna("").to_numpy().tolist()
    rows = {at: [cell.strip(" \t\x1a") for cell in row] for at, row in zip(others, texts, strict=True)}
    kept[[at for at, row in rows.items() if {"", *names}.issuperset(row)]] = False
    starts, end = {0: (list(header.titles), names)}, np.flatnonzero(dated).max(initial=0) + 1
    for first, stop in runs(~dated[:end]):
        lines = [rows[at] for at in range(first, stop) if at in rows and any(rows[at])]
        wide = [row for row in lines if len(row) - row.count("") > 1]
        heads = [row for row in wide if not has_values(row) or headers.is_time(row[header.key])]
        head = max(reversed(heads), key=lambda row: (bool(row[header.key]), -row.count("")), default=None)
        if head or (lines and not wide and not has_values([*chain(*lines)])):
            titles = [" ".join(filter(None, row)) for row in lines[: lines.index(head) if head else None]]
            names, kept[first:stop] = column_names(head) if head else names, False
            starts[stop] = [title for title in titles if not FOOTER.match(title)], names
    spans = zip(starts.items(), [*list(starts)[1:], end], strict=True)
    blocks = [(titles, cells[at:to][kept[at:to]].set_axis(own, axis=1)) for (at, (titles, own)), to in spans]
    blocks = [block for block in blocks if len(block[1])]
    return _joined(source, blocks) if len(blocks) > 1 else cells[kept]


def _joined(source: Source, blocks: list[Block]) -> pd.DataFrame:
    """Put blocks of one header below each other, and those of different headers side by side."""
    blocks, by_header = list(starmap(_dated, blocks)), dict[tuple[str, ...], list[Block]]()
    times = _times(max((cells for _, cells in blocks), key=len))
    for titles, cells in blocks:
        if list((own := _times(cells)).values()) == list(times.values()):
            cells = cells.rename(columns=dict(zip(own, times, strict=True)))
            by_header.setdefault(tuple(cells), []).append((titles, cells))
        else:
            source.note(
                "block_skipped",
                f"Skipped the block from line {cells.index[0]} of {source.name}: it has other times.",
            )
    parts, keys = [_stacked(alike, list(times)) for alike in by_header.values()], [*times, "title"]
    # The count keeps the two halves of a doubled hour apart.
    cells = pd.concat(part.assign(_count=part.groupby(keys, dropna=False).cumcount()) for part in parts)
    cells = cells.sort_index().reset_index(names="_line")
    cells = cells.groupby([*keys, "_count"], sort=False, dropna=False).first().reset_index()
    source.note(
        "blocks_joined",
        f"Joined the blocks of {source.name}, without their titles and what follows the last.",
    )
    names = [name for name in dict.fromkeys(chain(*parts)) if name != "title" or cells[name].nunique() > 1]
    return cells.set_index("_line")[names]


def _is_time(cell: str) -> bool:
    return dates.is_stamp(cell) or dates.is_clock(cell)


def _times(cells: pd.DataFrame) -> dict[str, bool]:
    """Return the columns of dates and clock times, and whether each has a time of day."""
    return {name: ":" in cell for name, cell in as_text(cells.iloc[0]).items() if _is_time(cell)}


def _dated(titles: list[str], cells: pd.DataFrame) -> Block:
    """Give rows that have only a clock time the date in their title."""
    days = [day[0] for day in DATE.finditer(" | ".join(titles)) if dates.is_stamp(day[0])]
    has_date = any(map(dates.is_stamp, as_text(cells.iloc[0])))
    return titles, cells.assign(date=days[-1]) if days and not has_date else cells


def _stacked(blocks: list[Block], times: list[str]) -> pd.DataFrame:
    """Stack blocks. Where their times repeat, a column has the words in which their last titles differ."""
    stacked, lines = pd.concat(cells for _, cells in blocks), min(len(titles) for titles, _ in blocks)
    texts = (COUNTER.sub("", " | ".join(titles[len(titles) - lines :])) for titles, _ in blocks)
    texts = (DATE.sub(lambda day: "" if dates.is_stamp(day[0]) else day[0], text) for text in texts)
    words = [[word for word in text.split() if not dates.month_number(word.lower())] for text in texts]
    shared = set(words[0]).intersection(*words)
    labels = [" ".join(word for word in title if word not in shared).strip(":,") for title in words]
    by_row = np.repeat([label or "untitled" for label in labels], [len(cells) for _, cells in blocks])
    are_periods = not times or stacked.duplicated(times).mean() < 0.05
    return stacked.assign(title="untitled" if are_periods else by_row).astype("str")
