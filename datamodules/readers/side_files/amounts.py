"""A column of amounts that were typed by hand, such as 52,000 or 4,5."""

import re

from metercast.datamodules.messages import Setting
from metercast.datamodules.readers.conventions import Decimal
from metercast.datamodules.readers.formats.header_row import Row
from metercast.datamodules.readers.parsing.numbers import MISSING
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.table import Source

MARKS: dict[Decimal, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}
"""The decimal mark and the thousands mark."""
TYPED_FORMATS = ("Parquet", "Excel", "DataFrame")
SPACE = re.compile(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]")


def read_amounts(source: Source, rows: list[Row], column: int, least: float = 0) -> list[float | None]:
    """Return each row's amount, or None where its cell is empty.

    A cell such as 52,000 can be read in two ways. The column's other cells decide, or the setting `decimal`,
    or that one reading is under `least`. If none of these does, the user is asked.
    """
    cells = [filled_cell(row, column) for row in rows]
    readings = [_readings(cell, source.kind in TYPED_FORMATS) for cell in cells]
    for row, cell, found in zip(rows, cells, readings, strict=True):
        if cell and not found:
            raise source.refusal(row.line, row.cell(column), "is no plain number. Write it like 3500.")
    shown = {next(iter(found)) for found in readings if len(found) == 1}
    decimal = next(iter(shown)) if len(shown) == 1 else source.conventions.decimal
    ambiguous = [
        (row, found) for row, found in zip(rows, readings, strict=True) if len({*found.values()}) > 1
    ]
    if ambiguous and not decimal:
        decimal = _likely_mark([found for _, found in ambiguous], least) or _ask(
            source, column, *ambiguous[0]
        )
    return [found.get(decimal or "point", max(found.values())) if found else None for found in readings]


def filled_cell(row: Row, column: int) -> str:
    """Return a cell's text, or an empty one for a mark such as n/a."""
    return "" if row.cell(column).lower() in MISSING else row.cell(column)


def _readings(text: str, is_typed: bool) -> dict[Decimal, float]:
    """Return the number that a text is with each decimal mark that it allows."""
    if is_typed and re.fullmatch(r"\d+\.\d*[1-9]", text):
        return {"point": float(text)}
    text, found = SPACE.sub(" ", text), {}
    for decimal, (mark, thousands) in MARKS.items():
        whole = rf"\d{{1,12}}|[1-9]\d{{0,2}}(([{thousands}]\d{{3}}){{1,3}}|( \d{{3}}){{1,3}})"
        if re.fullmatch(rf"({whole})([{mark}]\d+)?([eE][-+]?0?\d)?", text):
            found[decimal] = float(re.sub(f"[ {thousands}]", "", text).replace(mark, "."))
    return found


def _likely_mark(ambiguous: list[dict[Decimal, float]], least: float) -> Decimal | None:
    """Return the mark that makes all of them thousands, if as fractions some are too small or all whole."""
    marks = {max(found, key=found.__getitem__) for found in ambiguous}
    fractions = [min(found.values()) for found in ambiguous]
    is_odd = min(fractions) < least or all(map(float.is_integer, fractions))
    return marks.pop() if least and is_odd and len(marks) == 1 else None


def _ask(source: Source, column: int, row: Row, found: dict[Decimal, float]) -> Decimal:
    reason = source.refusal(row.line, row.cell(column), "could have a decimal or a thousands mark.").message
    candidates = [
        Candidate(f"It is {value:.10g}", (Setting("data.decimal", decimal),))
        for decimal, value in found.items()
    ]
    raise Question(reason + " Write it without a thousands mark, if the load's numbers differ.", candidates)
