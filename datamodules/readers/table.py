"""The Table: named columns of cells, whatever file they came from."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import dropwhile
from pathlib import PurePath
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.messages import Message, Setting, Text
from metercast.datamodules.notes import Level, Note
from metercast.datamodules.readers.conventions import Conventions

Result = TypeVar("Result")
SAMPLE_SIZE = 200
KEPT_AS_TEXT = r'^=?"([^"]*)"$|^\'(\d+)$'
"""How spreadsheets keep a number as text."""
LONGEST_QUOTE = 60


class NotReadings(InputError):
    """A file or sheet holds something else. Among several, it is skipped."""


@dataclass
class Source:
    """A file or a sheet: where it is, how it is to be read, and what reading it has to report."""

    path: str
    label: str
    """Its path within the folder, archive or workbook, without suffixes."""
    conventions: Conventions = field(default_factory=Conventions)
    kind: str = "text"
    encoding: str | None = None
    day_zero: str = "1899-12-30"
    """The date from which a spreadsheet counts its days."""
    position: int = 0
    """Its place among the files. Where they overlap, the later one wins."""
    notes: tuple[Note, ...] = ()

    @property
    def name(self) -> str:
        return PurePath(self.path).name

    @property
    def is_typed(self) -> bool:
        """Whether a program made the table, rather than a portal or a person."""
        return self.kind in ("Parquet", "DataFrame")

    def note(self, kind: str, text: Text, level: Level = "note") -> None:
        if (note := Note(kind, text, level=level)) not in self.notes:
            self.notes += (note,)

    def refusal(self, line: int, text: object, problem: Text) -> InputError:
        """Return an error that gives the file, the line and the offending text."""
        place = f"{self.path}, {'row' if self.is_typed or self.kind == 'Excel' else 'line'} {line}"
        shown = " ".join(("" if pd.isna(text) else str(text)).split())
        cut = "..." if len(shown) > LONGEST_QUOTE else ""
        return InputError(f"{place}: '{shown[:LONGEST_QUOTE]}{cut}' " + problem)


@dataclass(frozen=True)
class Table:
    source: Source
    cells: pd.DataFrame
    """Text unless the format has types, and null where empty. The index is the line, counted from 1."""
    header: list[str]
    """The names of the file's columns in their order, empty ones too."""
    separator: str | None = None
    titles: tuple[str, ...] = ()
    """The lines above the header."""
    units: dict[str, str] = field(default_factory=dict)
    """What a second header row says of each column."""

    @cached_property
    def kinds(self) -> dict[str, str]:
        """NumPy's letter for each column's type, such as f for floats and O for text."""
        return {name: dtype.kind for name, dtype in self.cells.dtypes.items()}

    @cached_property
    def namesakes(self) -> dict[str, str]:
        """The columns that repeat an earlier one's name, and that name."""
        stems = {name: name.removesuffix(f" {at}") for at, name in enumerate(self.header, start=1)}
        return {name: stem for name, stem in stems.items() if stem != name and stem in stems}

    @cached_property
    def sample(self) -> Callable[[str], list[str]]:
        """Gives filled cells from all over a column."""
        cells = self.cells
        # In a short table, looking up each of thousands of columns would take longer than reading it.
        short = dict(zip(cells, cells.to_numpy(object).T, strict=True)) if len(cells) < SAMPLE_SIZE else {}
        return cache(lambda name: _filled(short[name]) if short else spread_sample(cells[name]))

    @cached_property
    def _results(self) -> dict[object, Any]:
        return {}

    def once(self, key: object, make: Callable[[], Result]) -> Result:
        """Return what `make` gives, and keep it: sniffing and applying need many of the same results."""
        if key not in self._results:
            self._results[key] = make()
        return cast(Result, self._results[key])

    def column(self, name: str, setting: str) -> str:
        """Return the column that a setting names."""
        if found := self.find(name):
            return found
        problem = f"{self.source.path} has no column '{name}' ("
        raise NotReadings(Message.of(problem, Setting(setting), f"). {suggest(name, self.cells)}"))

    def find(self, name: str) -> str | None:
        """Return the column of this name in any case, or else at this position from 1."""
        if name in self.cells:
            return name
        placed = self.header[int(name) - 1 : int(name)] if re.fullmatch(r"[1-9]\d{0,5}", name) else []
        alike = [column for column in self.header if column.lower() == name.strip().lower()]
        # Where columns are named by numbers, a number is a name.
        found = alike or ([] if any(map(str.isdigit, self.header)) else placed)
        return next((column for column in found if column in self.cells), None)

    def beside(self, column: str, among: list[str]) -> str | None:
        """Return which of several columns, such as those of units, is about this one: the next to follow."""
        following = (name for name in dropwhile(column.__ne__, self.header) if name in among)
        return next(following if among[1:] else iter(among), None)

    def heading(self, column: str) -> str:
        """Return all that the header says of a column."""
        name = self.namesakes.get(column, column)
        return f"{name} [{self.units[column]}]" if column in self.units else name

    def labels(self, column: str) -> pd.Categorical:
        """Return a column as text, with the categories in the order of their first rows."""

        def make() -> pd.Categorical:
            codes, distinct = self.distinct(column)
            texts = as_text(distinct).str.normalize("NFC").str.replace(KEPT_AS_TEXT, r"\1\2", regex=True)
            return from_codes(texts, codes)

        return self.once(("labels", column), make)

    def distinct(self, column: str) -> tuple[np.ndarray, pd.Series]:
        """Return each row's index into the column's distinct cells, and those cells."""
        return self.once(("distinct", column), lambda: factorize(self.cells[column]))

    def silent(self) -> "Table":
        """Return the same table, whose notes go nowhere."""
        table = replace(self, source=replace(self.source))
        table._results.update(self._results)
        return table

    def only(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells.iloc[rows])

    def refusal(self, column: str, row: int, problem: Text) -> InputError:
        return self.source.refusal(self.cells.index[row], self.cells[column].iloc[row], problem)


def column_names(header: Iterable[str]) -> list[str]:
    """Return tidy names. A name that comes again gets its position."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, start=1):
        name = unicodedata.normalize("NFC", " ".join(cell.strip().splitlines())) or f"unnamed {position}"
        while name in names:
            name += f" {position}"
        names[name] = None
    return list(names)


def as_text(column: pd.Series) -> pd.Series:
    """Return trimmed text, with whole numbers written without a point and "" where empty."""
    if pd.api.types.is_float_dtype(column):
        column = column.convert_dtypes()
    return column.astype("str").fillna("").str.strip()


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Return each row's index into the distinct cells, and those in the order of their first rows."""
    if isinstance(cells := column.array, pd.Categorical):
        if _appear_in_order(cells.codes, len(cells.categories)):
            return cells.codes, pd.Series(cells.categories)
        codes, used = pd.factorize(cells.codes)
        return codes, pd.Series(cells.categories).reindex(used).reset_index(drop=True)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return codes, pd.Series(distinct)


def _appear_in_order(codes: np.ndarray, count: int) -> bool:
    """Tell whether the codes first appear as 0, 1, 2 and so on. This is quicker than listing them."""
    highest = np.maximum.accumulate(codes)
    if not len(codes) or codes.min() < 0 or codes[0] or highest[-1] != count - 1:
        return False
    return bool(np.count_nonzero(highest[1:] != highest[:-1]) == count - 1)


def from_codes(texts: pd.Series, codes: np.ndarray) -> pd.Categorical:
    """Return `texts[codes]` as categories."""
    merged, categories = pd.factorize(texts)
    codes = codes if len(categories) == len(texts) else merged[codes]
    return pd.Categorical.from_codes(codes, categories, validate=False)


def spread_sample(column: pd.Series, size: int = SAMPLE_SIZE) -> list[str]:
    """Return filled cells from all over a column."""
    values = column.array
    spread = range(0, len(values), len(values) // size | 1)  # Odd, as two kinds of rows may alternate.
    # Text goes one by one, as Arrow would first join a column's chunks.
    cells = list(
        values[:: spread.step] if isinstance(values, pd.Categorical) else map(values.__getitem__, spread)
    )
    is_sparse = len(spread) < len(values) and 2 * pd.isna(cells).sum() > len(cells)
    return spread_sample(column.dropna(), size) if is_sparse else _filled(cells)


def _filled(cells: Iterable[object]) -> list[str]:
    return [text for cell in cells if not pd.isna(cell) and (text := str(cell).strip())]
