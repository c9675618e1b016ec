"""The rows below a header as one Table, although they may come in blocks with their own titles and header."""

import re
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from datamodules.panel.gaps import runs
from datamodules.readers.formats.header_row import Header, has_values
from datamodules.readers.table import NotReadings, Source, Table, as_text, column_names, factorize
from datamodules.readers.times import dates

PERIOD = re.compile(r"(?i)\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d(:\d\d)?|(page|week|part) \d+")
FOOTER = re.compile(r"(?i)((sub)?total|summ?e?|gesamt)\W+\d|end of")


@dataclass(frozen=True)
class Block:
    titles: list[str]
    cells: pd.DataFrame

    @property
    def times(self) -> dict[str, bool]:
        """The columns of dates and clock times, and whether each has a time of day."""
        first = as_text(self.cells.iloc[0]).items()
        return {name: ":" in cell for name, cell in first if dates.is_stamp(cell) or dates.is_clock(cell)}


def table_below(source: Source, header: Header, cells: pd.DataFrame, separator: str | None = None) -> Table:
    """Build a Table without empty rows, repeated headers, and columns with no name or content."""
    codes, keys = factorize(cells.iloc[:, min(header.key, cells.shape[1] - 1)])
    if not (keys := as_text(keys)).str.contains(r"\d").all() or keys.str.match(r"\D{12}").any():
        cells = _without_other_rows(source, header, cells, keys.map(dates.is_stamp).to_numpy(bool)[codes])
    if cells.empty:
        raise NotReadings(f"{source.path} has no rows of data. Export it again with its readings.")
    empty = [name for name in cells if name.startswith("unnamed ") and cells[name].isna().all()]
    filled = cells.drop(columns=empty) if empty else cells
    return Table(source, filled, list(cells), separator, header.titles, header.units)


def _without_other_rows(
    source: Source, header: Header, cells: pd.DataFrame, dated: np.ndarray
) -> pd.DataFrame:
    """Take the titles and headers from between the `dated` rows. Faulty rows and a footer stay."""
    others = np.flatnonzero(~dated).tolist()
    texts = cells.iloc[others].astype("str").fillna("").to_numpy().tolist()
    rows = {at: [cell.strip(" \t\x1a") for cell in row] for at, row in zip(others, texts, strict=True)}
    kept = np.ones(len(cells), bool)
    starts, names = {0: (list(header.titles), list(cells))}, list(cells)
    kept[[at for at, row in rows.items() if {"", *names}.issuperset(row)]] = False
    for first, stop in runs(~dated[: np.flatnonzero(dated).max(initial=0)]):
        lines = [rows[at] for at in range(first, stop) if any(rows[at])]
        heads = [row for row in lines if sum(map(bool, row)) > 1 and not has_values(row)]
        head = max(reversed(heads), key=lambda row: (bool(row[header.key]), -row.count("")), default=None)
        if head or (lines and all(sum(map(bool, row)) == 1 and not has_values(row) for row in lines)):
            titles = [" ".join(filter(None, row)) for row in lines[: lines.index(head) if head else None]]
            names, kept[first:stop] = column_names(head) if head else names, False
            starts[stop] = [title for title in titles if not FOOTER.match(title)], names
    blocks = [
        Block(titles, cells[first:stop][kept[first:stop]].set_axis(names, axis=1))
        for (first, (titles, names)), stop in zip(starts.items(), [*list(starts)[1:], None], strict=True)
    ]
    blocks = [block for block in blocks if len(block.cells)]
    return _joined(source, blocks) if len(blocks) > 1 else cells[kept]


def _joined(source: Source, blocks: list[Block]) -> pd.DataFrame:
    """Put blocks of one header below each other, and those of different headers side by side."""
    times = max(blocks, key=lambda block: len(block.cells)).times
    by_header: dict[tuple[str, ...], list[Block]] = {}
    for block in blocks:
        if list(block.times.values()) == list(times.values()):
            by_header.setdefault(tuple(block.cells), []).append(block)
        else:
            source.note(f"Skipped the block from line {block.cells.index[0]} of {source.name}: other times.")
    parts = []
    for group in by_header.values():
        renamed = dict(zip(group[0].times, times, strict=False))
        titled = (block.cells.assign(title=title) for block, title in zip(group, _labels(group), strict=True))
        parts.append(pd.concat(titled).astype("str").rename(columns=renamed))
    keys = [*times, "title"]
    # The count keeps the two halves of a doubled hour apart.
    counted = [part.assign(_=part.groupby(keys, dropna=False).cumcount()) for part in parts]
    cells = pd.concat(counted).sort_index().reset_index(names="_line")
    cells = cells.groupby([*keys, "_"], sort=False, dropna=False, as_index=False).first().set_index("_line")
    names = [name for name in dict.fromkeys(chain(*parts)) if name != "title" or cells[name].nunique() > 1]
    source.note(f"Joined the blocks of {source.name}.")
    return cells[names].rename_axis(None)


def _labels(blocks: list[Block]) -> list[str]:
    """Return the words of each block's last titles that not all share, less any period."""
    lines = min(len(block.titles) for block in blocks)
    texts = [PERIOD.sub("", " ".join(block.titles[len(block.titles) - lines :])) for block in blocks]
    words = [[word for word in text.split() if not dates.month_number(word.lower())] for text in texts]
    shared = set(words[0]).intersection(*words)
    return [" ".join(word for word in title if word not in shared).strip(":,") for title in words]
