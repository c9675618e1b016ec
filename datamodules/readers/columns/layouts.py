"""Recognise a table's layout, and read any layout as rows of a time, a series and values."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.readers.columns.keys import Keys, find_keys, read_labels
from datamodules.readers.columns.numbers import parse_numbers
from datamodules.readers.conventions import Conventions
from datamodules.readers.table import Provenance, Table
from datamodules.readers.times.day_rows import DayColumns, find_day_columns
from datamodules.readers.times.stamps import Stamps
from datamodules.readers.times.time_columns import StampedTable

DAY_ROW_VALUE = "value"
METER_FORMATS = ("NEM12", "Green Button XML")
"""The formats whose columns are named by their readers, not by the file."""


@dataclass(frozen=True)
class Readings:
    source: Provenance
    lines: np.ndarray
    written: pd.DataFrame
    """The table's time columns by line, to quote in errors."""
    stamps: Stamps
    series: np.ndarray
    """int64 [rows]: an index into `names`."""
    names: list[tuple[str, str]]
    """The meter and the channel, each empty where the table has none."""
    values: np.ndarray
    """float32 [rows, columns]"""
    issued: Stamps | None = None

    def take(self, rows: np.ndarray) -> "Readings":
        taken = replace(self, lines=self.lines[rows], series=self.series[rows], values=self.values[rows])
        return replace(taken, stamps=self.stamps.take(rows), issued=self.issued and self.issued.take(rows))

    def with_stamps(self, stamps: Stamps) -> "Readings":
        """Return the readings with other stamps, for errors about another column of times."""
        return replace(self, stamps=stamps, written=self.written[[]])

    def refusal(self, row: int, problem: str) -> Exception:
        """Return an error that quotes the row's time as the file has it."""
        line = self.lines[row]
        cells = self.written.loc[[line]]
        text = " ".join(map(str, cells.iloc[0].dropna())) if len(cells) == 1 else ""
        return self.source.refusal(line, text or self.stamps.times[row], problem)


@dataclass(frozen=True)
class Layout:
    """A table's layout: long if it has keys, a row per day if it has day columns, and otherwise wide."""

    stamped: StampedTable
    keys: Keys
    day_columns: DayColumns | None
    other_columns: list[str]

    @property
    def table(self) -> Table:
        return self.stamped.table

    def only_rows(self, chosen: np.ndarray) -> "Layout":
        rows, stamps, issued = np.flatnonzero(chosen), self.stamped.stamps, self.stamped.issued
        table = replace(self.table, cells=self.table.cells[chosen])
        stamped = replace(self.stamped, stamps=stamps.take(rows), issued=issued and issued.take(rows))
        return replace(self, stamped=replace(stamped, table=table))

    def read(self, columns: list[str], conventions: Conventions, repairs: list[str]) -> Readings:
        """Read the values in `columns`. A row per day has one kind of value, and ignores them."""
        table, stamped, days = self.table, self.stamped, self.day_columns
        series, names = self._series()
        values = parse_numbers(table, days.names if days else columns, conventions, repairs)
        lines, written = table.cells.index.to_numpy(), table.cells[stamped.columns]
        stamps, issued = stamped.stamps, stamped.issued
        readings = Readings(table.source, lines, written, stamps, series, names, values, issued)
        if days is None:
            return readings
        if not (side := days.side or conventions.stamps):
            raise InputError(
                f"The columns of {table.source.path} are out of order, so midnight may open or close the "
                "day. Add --data.stamps start or --data.stamps end."
            )
        cells = replace(readings, values=values[:, :1]).take(np.arange(len(lines)).repeat(len(days.names)))
        return replace(cells, stamps=days.stamps(stamps, side), values=values.reshape(-1, 1))

    def describe(self) -> str:
        keys = self.keys
        if self.table.source.kind in METER_FORMATS:
            return self.table.source.kind
        kind = f"a row per day of {self.day_columns.per_day} intervals" if self.day_columns else None
        parts = [self.table.source.kind, kind or ("long" if keys.series or keys.channel else "wide")]
        roles = {"time": self.stamped.columns, "meter": keys.series}
        roles |= {"channel": [keys.channel or ""], "unit": [keys.unit or ""]}
        for role, names in roles.items():
            if any(names):
                parts.append(f"{role} from {' + '.join(map(repr, names))}")
        return ", ".join(parts)

    def _series(self) -> tuple[np.ndarray, list[tuple[str, str]]]:
        codes, names = np.zeros(len(self.table.cells), np.int64), [("", "")]
        for column in filter(None, (*self.keys.series, self.keys.channel)):
            labels = read_labels(self.table, column)
            count = len(labels.categories)
            codes, pairs = (
                pd.factorize(codes * count + labels.codes) if len(names) > 1 else (labels.codes, range(count))
            )
            extended = [(names[pair // count][0], labels.categories[pair % count]) for pair in pairs]
            is_channel = column == self.keys.channel
            names = [
                (meter, label) if is_channel else (f"{meter}/{label}" if meter else label, "")
                for meter, label in extended
            ]
        return codes.astype(np.int64, copy=False), names


def recognise_layout(stamped: StampedTable, series_column: str | None, value_columns: list[str]) -> Layout:
    """Recognise the layout of a table. `value_columns` are known to hold values, so they are no keys."""
    table, times = stamped.table, stamped.stamps.times
    if table.source.kind in METER_FORMATS:
        return Layout(stamped, Keys(["meter"], "channel", "unit"), None, ["load"])
    rest = [name for name in table.cells if name not in stamped.columns + stamped.others]
    free = [name for name in rest if name not in value_columns]
    days = find_day_columns(free) if stamped.stamps.are_dates else None
    taken = set(days.names if days else ())
    moments = stamped.stamps.moments[0]
    if stamped.issued:
        moments = pd.factorize(moments * len(times) + pd.factorize(stamped.issued.times)[0])[0]
    named = series_column and table.column(series_column, "--data.series_column")
    keys = find_keys(table, moments, [name for name in free if name not in taken], named, days is not None)
    taken.update(keys.columns)
    return Layout(stamped, keys, days, [name for name in rest if name not in taken])
