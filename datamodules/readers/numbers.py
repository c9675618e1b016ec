"""Columns of text to numbers, with one decimal mark for the whole table."""

from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from datamodules.errors import InputError
from datamodules.readers.table import Table

Decimal = Literal["point", "comma"]
MISSING = pa.array(
    ["", "-", "--", "\N{EN DASH}", "?", "na", "n/a", "n/e", "#n/a", "<na>", "nan", "null", "none", "missing"]
)
SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
THOUSANDS: dict[Decimal, str] = {"point": "," + SPACERS, "comma": "." + SPACERS}
NUMBER = r"^[-+]?((\d+|[1-9]\d{0,2}([THOUSANDS]\d{3})+)([MARK]\d*)?|[MARK]\d+)(e[-+]?\d+)?$"
PATTERNS = {
    decimal: NUMBER.replace("THOUSANDS", THOUSANDS[decimal]).replace("MARK", mark)
    for decimal, mark in zip(THOUSANDS, ".,", strict=True)
}
TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}


def is_numeric(column: pd.Series) -> bool:
    """Whether most of a column is numbers. A stray word is an error later, not a reason to drop it."""
    if pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_bool_dtype(column):
        return False
    if pd.api.types.is_numeric_dtype(column):
        return True
    text = _clean(column.iloc[:: max(1, len(column) // 500)]).drop_null()
    numbers = pc.sum(pc.match_substring_regex(text, "|".join(PATTERNS.values()))).as_py() or 0
    return 2 * numbers >= len(text)


def parse_numbers(table: Table, columns: list[str], decimal: Decimal | None) -> np.ndarray:
    """float32 [rows, columns], NaN where a value is missing."""
    textual = [name for name in columns if not pd.api.types.is_numeric_dtype(table.cells[name])]
    decimal = decimal or _decimal_mark(table, textual)
    values = np.empty((len(table.cells), len(columns)), dtype=np.float32, order="F")
    with np.errstate(over="ignore"):
        for position, name in enumerate(columns):
            column = table.cells[name]
            if pd.api.types.is_numeric_dtype(column):
                values[:, position] = column.to_numpy(np.float64, na_value=np.nan)
            else:
                values[:, position] = _parse_text(table, name, decimal)
    return values


def _clean(column: pd.Series) -> pa.Array:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(column.astype("str"), pa.large_string())))
    text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    return pc.if_else(pc.is_in(text, MISSING), None, text)


def _decimal_mark(table: Table, columns: list[str]) -> Decimal:
    undecided = None
    for name in columns:
        text = _clean(table.cells[name]).drop_null()
        point, comma = (pc.match_substring_regex(text, PATTERNS[mark]) for mark in ("point", "comma"))
        only_point, only_comma = (
            pc.sum(pc.and_not(point, comma)).as_py(),
            pc.sum(pc.and_not(comma, point)).as_py(),
        )
        if only_point or only_comma:
            return "point" if only_point >= only_comma else "comma"
        marked = text.filter(pc.and_(point, pc.match_substring_regex(text, "[.,]")))
        undecided = undecided or (marked[0].as_py() if len(marked) else None)
    if undecided and table.separator not in (",", None):
        raise InputError(
            f"In {table.path}, numbers such as {undecided} could have a decimal or a thousands mark. "
            "Add --data.decimal point or --data.decimal comma."
        )
    return "point"


def _parse_text(table: Table, name: str, decimal: Decimal) -> np.ndarray:
    text = _clean(table.cells[name])
    if decimal == "point":
        try:
            return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    if pc.all(pc.is_in(text.drop_null(), pa.array(TRUTH))).as_py():
        return text.to_pandas().map(TRUTH).to_numpy(np.float64, na_value=np.nan)
    wrong = pc.index(pc.match_substring_regex(text, PATTERNS[decimal] + "|^[-+]?inf$"), False).as_py()
    if wrong >= 0:
        raise InputError(
            f"{table.place(table.cells.index[wrong])}: '{table.cells[name].iloc[wrong]}' in column '{name}' "
            f"is not a number with a decimal {decimal}. Correct it, or leave the cell empty."
        )
    for mark in THOUSANDS[decimal]:
        text = pc.replace_substring(text, mark, "")
    return pc.cast(pc.replace_substring(text, ",", "."), pa.float64()).to_numpy(zero_copy_only=False)
