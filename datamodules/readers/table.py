"""The Table: named columns of cells, whatever file they came from."""

import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath

import pandas as pd

from datamodules.errors import InputError, list_names, suggest
from datamodules.readers.columns import headers

LONGEST_QUOTE = 60


class NotReadings(InputError):
    """A file or sheet holds something else. Among several, it is skipped."""


@dataclass(frozen=True)
class Provenance:
    """Where a table is from, for messages and for naming its meter."""

    path: str
    label: str
    """The table's path within the folder, archive or workbook, without suffixes."""
    kind: str = "text"

    @property
    def name(self) -> str:
        return PurePath(self.path).name

    def place(self, line: int) -> str:
        return f"{self.path}, {'row' if self.kind in ('Parquet', 'Excel', 'DataFrame') else 'line'} {line}"

    def refusal(self, line: int, text: object, problem: str) -> InputError:
        """Return an error that gives the file, the line and the offending text."""
        shown = " ".join(("" if pd.isna(text) else str(text)).split())
        cut = "..." if len(shown) > LONGEST_QUOTE else ""
        return InputError(f"{self.place(line)}: '{shown[:LONGEST_QUOTE]}{cut}' {problem}")


@dataclass(frozen=True)
class Table:
    source: Provenance
    cells: pd.DataFrame
    """Text unless the format has types, and null where empty. The index is the line, counted from 1."""
    separator: str | None = None
    titles: tuple[str, ...] = ()
    """The lines above the header."""
    units: dict[str, str] = field(default_factory=dict)
    """What a second header row says of each column."""
    repairs: tuple[str, ...] = ()

    @cached_property
    def typed_numbers(self) -> frozenset[str]:
        """The columns that are numbers already."""
        return frozenset(name for name, kind in self.cells.dtypes.items() if kind.kind in "iuf")

    def column(self, name: str, setting: str) -> str:
        """Return the column that a setting names, whatever its case."""
        found = self.find(name)
        if found is None:
            raise NotReadings(
                f"{self.source.path} has no column '{name}' ({setting}). {suggest(name, self.cells.columns)}"
            )
        return found

    def find(self, name: str) -> str | None:
        if name in self.cells:
            return name
        return next((column for column in self.cells if column.lower() == name.strip().lower()), None)

    def heading(self, column: str) -> str:
        """Return all that the header says of a column."""
        return f"{column} [{self.units[column]}]" if column in self.units else column

    def refusal(self, column: pd.Series, row: int, problem: str) -> InputError:
        return self.source.refusal(column.index[row], column.iloc[row], problem)


def column_names(source: Provenance, header: list[str]) -> list[str]:
    names = [
        unicodedata.normalize("NFC", " ".join(name.strip().splitlines())) or f"unnamed {number}"
        for number, name in enumerate(header, start=1)
    ]
    doubled = {name for name, count in Counter(names).items() if count > 1}
    # A status or unit column may follow every meter's.
    if meters := sorted(name for name in doubled if not headers.is_not_load(name)):
        raise InputError(
            f"{source.path} has several columns named {list_names(meters, 5)}. Give each its own name."
        )
    return [f"{name} {number}" if name in doubled else name for number, name in enumerate(names, start=1)]


def as_text(column: pd.Series) -> pd.Series:
    """Return trimmed text, with whole numbers written without a point and "" where empty."""
    if pd.api.types.is_float_dtype(column):
        column = column.convert_dtypes()
    return column.astype("str").fillna("").str.strip()


def spread_sample(column: pd.Series, size: int = 200) -> list[str]:
    """Return filled cells from all over a column."""
    filled = column.dropna() if column.hasnans else column
    stride = len(filled) // size | 1  # It is odd, as two kinds of rows may alternate.
    values = filled.array  # One by one, as Arrow would join all chunks of a column before it took from them.
    cells = (str(values[row]).strip() for row in range(0, len(filled), stride))
    return [cell for cell in cells if cell]
