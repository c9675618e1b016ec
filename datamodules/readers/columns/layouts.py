"""Recognise a table's layout, and read any layout as rows of a time, a series and values."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.panel import NOT_USED
from metercast.datamodules.readers.columns.keys import Keys, find_keys
from metercast.datamodules.readers.table import Source, Table, as_text
from metercast.datamodules.readers.times.day_rows import DayColumns, find_day_columns
from metercast.datamodules.readers.times.stamps import Stamps
from metercast.datamodules.readers.times.time_columns import StampedTable

METER_FORMATS = ("NEM12", "Green Button XML")
"""The formats whose columns are named by their readers, not by the file."""


@dataclass(frozen=True)
class Layout:
    """A table's layout: long if it has keys, a row per day if it has day columns, and otherwise wide."""

    table: Table
    stamps: Stamps
    times: list[str]
    """The columns that the stamps come from."""
    keys: Keys
    day_columns: DayColumns | None
    other_columns: list[str]

    @property
    def is_long(self) -> bool:
        return bool(self.keys.series or self.keys.channel)

    def with_labels(self, column: str | None, wanted: list[str]) -> "Layout":
        """Return the rows that have one of these labels in a column."""
        rows = np.flatnonzero(self.table.labels(column).isin(wanted))
        return replace(self, table=self.table.only(rows), stamps=self.stamps.take(rows))

    def readings(self, values: np.ndarray) -> "Readings":
        """Return the rows with their `values`. A row per day becomes a row per interval."""
        source, days = self.table.source, self.day_columns
        lines, stamps, (series, names) = self.table.cells.index, self.stamps, self._series()
        if days:
            if not (side := days.side or source.conventions.stamps):
                doubt = f"The columns of {source.path} are out of order, so midnight may open or close a day."
                raise InputError(f"{doubt} Add --data.stamps start or --data.stamps end.")
            lines, series = lines.repeat(len(days.names)), series.repeat(len(days.names))
            stamps, values = days.stamps(stamps, side), values.reshape(-1, 1)
        return Readings(self, lines, stamps, series, names, values)

    def describe(self) -> str:
        source, days = self.table.source, self.day_columns
        kind = f"a row per day of {days.per_day} intervals" if days else "long" if self.is_long else "wide"
        form = source.kind if source.kind in METER_FORMATS else f"{source.kind}, {kind}"
        return f"{source.name}: {form}" + (f", encoded in {source.encoding}" if source.encoding else "")

    def roles(self, found: dict[str, list[str]]) -> tuple[tuple[str, str], ...]:
        """Return what each column is taken for, given the columns that were `found` for further roles."""
        keys, header = self.keys, self.table.header
        known = {"further time": list(self.table.cells), NOT_USED: self.other_columns, "time": self.times}
        known |= {"unit": keys.units, "meter": keys.series, "channel": [keys.channel or ""]} | found
        roles = {name: role for role, names in known.items() for name in names}
        names = (name for name in header if name in roles or not name.startswith("unnamed "))
        return tuple((name, roles.get(name, NOT_USED)) for name in names)

    def _series(self) -> tuple[np.ndarray, list[tuple[str, str]]]:
        codes, names = np.zeros(len(self.table.cells), np.int8), [("", "")]
        for column in filter(None, (*self.keys.series, self.keys.channel)):
            labels, is_channel = self.table.labels(column), column == self.keys.channel
            texts = labels.categories.tolist()
            if "" in texts and not is_channel:
                row = self.table.cells.iloc[int(np.argmax(labels == "")), :8]
                problem = f"names no meter in column '{column}'. Fill it in, or delete the row."
                raise self.table.source.refusal(row.name, ",".join(as_text(row)), problem)
            if len(names) > 1:
                codes, pairs = pd.factorize(codes.astype(np.int64) * len(texts) + labels.codes)
            else:
                codes, pairs = labels.codes, np.arange(len(texts))
            extended = [(names[pair // len(texts)][0], texts[pair % len(texts)]) for pair in pairs]
            names = extended if is_channel else [("/".join(filter(None, pair)), "") for pair in extended]
        return codes, names


@dataclass(frozen=True)
class Readings:
    layout: Layout
    lines: pd.Index
    stamps: Stamps
    series: np.ndarray
    """[rows]: an index into `names`."""
    names: list[tuple[str, str]]
    """The meter and the channel, each empty where the table has none."""
    values: np.ndarray
    """[rows, columns]"""
    issued: Stamps | None = None

    @property
    def source(self) -> Source:
        return self.layout.table.source

    def only(self, chosen: np.ndarray) -> "Readings":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        taken = replace(self, lines=self.lines[rows], series=self.series[rows], values=self.values[rows])
        return replace(taken, stamps=self.stamps.take(rows), issued=self.issued and self.issued.take(rows))

    def refusal(self, row: int, problem: str) -> Exception:
        """Return an error that quotes the row's time as the file has it."""
        cells = self.layout.table.cells.loc[[self.lines[row]], self.layout.times]
        text = " ".join(map(str, cells.iloc[0].dropna())) if len(cells) == 1 else ""
        return self.source.refusal(self.lines[row], text or self.stamps.times[row], problem)


def recognise_layout(
    stamped: StampedTable, series_column: str | None, value_columns: list[str], issued: Stamps | None = None
) -> Layout:
    """Recognise the layout of a table. `value_columns` are known to hold values, so they are no keys."""
    table, stamps = stamped.table, stamped.stamps
    if table.source.kind in METER_FORMATS:
        return Layout(table, stamps, stamped.columns, Keys(["meter"], "channel", ["unit"]), None, ["load"])
    rest = [name for name in table.cells if name not in stamped.columns + stamped.others]
    known = set(value_columns)
    days = find_day_columns([name for name in rest if name not in known]) if stamps.are_dates else None
    rest = [name for name in rest if not days or name not in days.names]
    moments = stamps.codes
    if issued:
        moments = pd.factorize(moments.astype(np.int64) * len(issued.moments) + issued.codes)[0]
    named = series_column and table.column(series_column, "--data.series_column")
    keys = find_keys(table, moments, [name for name in rest if name not in known], named, days is not None)
    taken = {*keys.series, keys.channel, *keys.units}
    return Layout(table, stamps, stamped.columns, keys, days, [name for name in rest if name not in taken])
