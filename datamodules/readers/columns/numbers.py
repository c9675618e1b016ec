"""Columns of text to numbers, with one decimal mark for the whole table."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from datamodules.readers.conventions import Conventions, Decimal
from datamodules.readers.table import Table, spread_sample

PLACEHOLDER_MARKS = {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "..", "...", "x", "*"}
ABBREVIATIONS = {"na", "n/a", "n.a.", "n.a", "n/e", "nd", "n/d", "n.d.", "nc", "n.v.", "k.a.", "n/b"}
NULLS = {"\\n", "<na>", "nan", "null", "none", "nil", "missing", "no data"}
SPREADSHEET_ERRORS = {"#n/a", "#na", "#nv", "#n/d", "#n/b", "#value!", "#wert!", "#div/0!", "#ref!"}
MISSING = PLACEHOLDER_MARKS | ABBREVIATIONS | NULLS | SPREADSHEET_ERRORS
SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
THOUSANDS: dict[Decimal, str] = {"point": "," + SPACERS, "comma": "." + SPACERS}
NUMBER = r"^[-+]?((\d+|[1-9]\d{0,2}([THOUSANDS]\d{3})+)([MARK]\d*)?|[MARK]\d+)(e[-+]?\d+)?$"
PATTERNS = {
    decimal: NUMBER.replace("THOUSANDS", THOUSANDS[decimal]).replace("MARK", mark)
    for decimal, mark in zip(THOUSANDS, ".,", strict=True)
}
UNIT_SUFFIX = r"\s*([kmg]?wh?|°[cf]|%)$"
REWRITES = (
    (r"^[\x{2212}\x{2013}]", "-"),
    (r'^="(.*)"$|^"(.*)"$|^\x27(.*)$', r"\1\2\3"),  # how spreadsheets keep text, and a quote after a space
    (rf"(\d){UNIT_SUFFIX}", r"\1"),
    (r"^[$€£] ?| ?[$€£]$", ""),
    (r"^\((.*\d)\)$|^(.*\d)-$", r"-\1\2"),  # accountants' negatives
)
TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
LIKE_A_NUMBER = re.compile(
    rf"""[-+\u2212\u2013(="'$€£]*[\d.,][\d.,{SPACERS}]*(e[-+]?\d+)?(\s*([kmg]?wh?|°[cf]|%))?[-)"]*"""
)


def is_numeric(table: Table, name: str) -> bool:
    """Return whether most of a column is numbers. A stray word is an error later, not a reason to drop it."""
    if name in table.typed_numbers:
        return True
    column = table.cells[name]
    if pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_bool_dtype(column):
        return False
    sample = [cell for cell in map(str.lower, spread_sample(column, 40)) if cell not in MISSING]
    return 2 * sum(bool(LIKE_A_NUMBER.fullmatch(cell)) for cell in sample) >= len(sample)


def parse_numbers(
    table: Table, columns: list[str], conventions: Conventions, repairs: list[str]
) -> np.ndarray:
    """Parse the columns as float32 [rows, columns], with NaN where missing. The array may be read-only."""
    textual = [name for name in columns if name not in table.typed_numbers]
    with np.errstate(over="ignore"):
        if not textual:
            return table.cells[columns].astype(np.float32).to_numpy()  # Often without a copy.
        values = np.empty((len(table.cells), len(columns)), dtype=np.float32, order="F")
        plain = set()
        for position, name in enumerate(columns):
            if (numbers := _plain_numbers(table.cells[name])) is not None:
                values[:, position] = numbers
                plain.add(name)
        if len(plain) == len(columns) and table.separator in (",", None) and conventions.decimal != "comma":
            return values
        decimal = conventions.decimal or _decimal_mark(table, textual, conventions, repairs)
        for position, name in enumerate(columns):
            if name not in plain or (decimal == "comma" and name in textual):
                values[:, position] = _parse_text(table, name, decimal)
    return values


def _plain_numbers(column: pd.Series) -> np.ndarray | None:
    """Parse a column the fast way, or return None if it has anything to repair."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(np.float32, na_value=np.nan)
    text = pa.array(column.astype("str"))
    try:
        text[:100].cast(pa.float64())  # pyarrow is slow to fail on a long column.
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _clean(column: pd.Series) -> pa.Array:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(column.astype("str"), pa.large_string())))
    text = pc.if_else(pc.is_in(text, pa.array(sorted(MISSING))), None, text)
    if _any_match(text, r"[^-\d.,]|\d-$"):
        for pattern, replacement in REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement)
    return pc.if_else(pc.equal(text, ""), None, text)


def _any_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _decimal_mark(table: Table, columns: list[str], conventions: Conventions, repairs: list[str]) -> Decimal:
    undecided = None
    for name in columns:
        text = _clean(table.cells[name]).drop_null()
        text = text.filter(pc.match_substring_regex(text, "[.,]"))
        point, comma = (pc.match_substring_regex(text, PATTERNS[mark]) for mark in ("point", "comma"))
        only_point = pc.sum(pc.and_not(point, comma)).as_py()
        only_comma = pc.sum(pc.and_not(comma, point)).as_py()
        if only_point or only_comma:
            decimal: Decimal = "point" if only_point >= only_comma else "comma"
            conventions.learn("decimal", decimal)
            return decimal
        if len(either := text.filter(point)) and "," not in (undecided or ""):
            undecided = either[0].as_py()
    if undecided and _are_thousands_marks(table, columns):
        return "point" if "," in undecided or table.separator in (",", None) else "comma"
    if undecided and table.separator not in (",", None):
        return conventions.recall(
            "decimal",
            f"In {table.source.path}, numbers such as {undecided} could have a decimal or a thousands mark. "
            "Add --data.decimal point or --data.decimal comma.",
        )
    if "," in (undecided or ""):
        repairs.append(
            f"Read the commas in {table.source.name}, as in {undecided}, as thousands marks. "
            "If they are decimal marks, add --data.decimal comma."
        )
    return "point"


def _are_thousands_marks(table: Table, columns: list[str]) -> bool:
    """Return whether marks group thousands. A program that writes 16,450 for 16.45 would write 528,000."""
    keeps_zeros = drops_marks = False
    for name in columns:
        text = _clean(table.cells[name])
        keeps_zeros = keeps_zeros or _any_match(text, r"[.,]\d\d0$")
        drops_marks = drops_marks or _any_match(text, r"^[1-9]\d\d$")
        if keeps_zeros and drops_marks:
            return True
    return False


def _parse_text(table: Table, name: str, decimal: Decimal) -> np.ndarray:
    text = _clean(table.cells[name])
    if pc.all(pc.is_in(text.drop_null(), pa.array(TRUTH))).as_py():
        return text.to_pandas().map(TRUTH).to_numpy(np.float64, na_value=np.nan)
    wrong = pc.index(pc.match_substring_regex(text, PATTERNS[decimal] + "|^[-+]?inf(inity)?$"), False).as_py()
    if wrong >= 0:
        problem = f"in column '{name}' is not a number with a decimal {decimal}."
        raise table.refusal(table.cells[name], wrong, f"{problem} Correct it, or leave the cell empty.")
    if _any_match(text, f"[{THOUSANDS[decimal]}]"):
        text = pc.replace_substring_regex(text, f"[{THOUSANDS[decimal]}]", "")
    return pc.cast(pc.replace_substring(text, ",", "."), pa.float64()).to_numpy(zero_copy_only=False)
