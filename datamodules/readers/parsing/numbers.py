"""Columns of text to numbers, with one decimal mark for the whole table."""

import re
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.readers.conventions import Decimal
from metercast.datamodules.readers.table import Table, as_text, factorize

MARKS = "- -- --- \N{EN DASH} \N{EM DASH} ? . .. ... x * #n/a #na #nv #n/d #n/b #value! #wert! #div/0! #ref!"
NULLS = "na n/a n.a. n.a n/e nd n/d n.d. nc n.v. k.a. n/b \\n <na> nan null none nil missing unavailable"
MISSING = {"", "no data", "unknown", *MARKS.split(), *NULLS.split()}
SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
THOUSANDS: dict[Decimal, str] = {"point": "," + SPACERS, "comma": "." + SPACERS}
NUMBER = r"^[-+]?((\d+|[1-9]\d{0,2}(([OTHER]\d{3})+|([SPACERS]\d{3})+))([MARK]\d*)?|[MARK]\d+)(e[-+]?\d+)?$"
"""A number has one kind of thousands mark, so the comma in 1 200,500 is a decimal one."""
PATTERNS = {
    decimal: NUMBER.replace("OTHER", THOUSANDS[decimal][0]).replace("SPACERS", SPACERS).replace("MARK", mark)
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
OBIS = re.compile(r"(?:\d-\d{1,2}:)?\d{1,2}\.\d{1,2}\.\d{1,2}(?:\*\d+)?")
CODE = re.compile(r"""[="']*(\d{8,}(\.0)?|0\d{3,}|\d[.,]\d+[eE]\+[1-3]\d)"?""")
"""The last is what a spreadsheet makes of a long one."""


def is_numeric(table: Table, name: str) -> bool:
    """Return whether most of a column is numbers. A stray word is an error later, not a reason to drop it."""
    if table.kinds[name] in "iufMb":
        return table.kinds[name] in "iuf"
    sample = [cell for cell in map(str.lower, table.sample(name)) if cell not in MISSING]
    return 2 * sum(
        bool(LIKE_A_NUMBER.fullmatch(cell) and not OBIS.fullmatch(cell)) for cell in sample
    ) >= len(sample)


def holds_codes(table: Table, name: str) -> bool:
    """Return whether a column repeats long strings of digits, which name something and measure nothing."""
    sample = [] if table.kinds[name] == "f" else table.sample(name)
    return bool(sample) and all(map(CODE.fullmatch, sample)) and len(set(sample)) <= max(1, len(sample) // 8)


@np.errstate(over="ignore")
def parse_numbers(
    table: Table, columns: list[str], decimal: Decimal, dtype: type = np.float64, strict: bool = True
) -> np.ndarray:
    """Parse the columns as [rows, columns], with NaN where missing. The array may be read-only.

    A cell that is no number is refused if `strict`, and else counts as missing.
    """
    is_typed = np.array([table.kinds[name] in "iufb" for name in columns])
    typed = table.cells[list(compress(columns, is_typed))].to_numpy(dtype, na_value=np.nan)
    if is_typed.all():
        return typed  # Often without a copy.
    values: np.ndarray = np.empty((len(table.cells), len(columns)), dtype, order="F")
    values[:, is_typed], textual = typed, np.flatnonzero(~is_typed)
    # Many short columns are parsed as one, and each distinct cell once.
    for batch in (textual[chunk] for chunk in row_chunks(len(textual), 4 * len(values))):
        cells, text = distinct_cells(table, [columns[at] for at in batch])
        is_number = pc.match_substring_regex(text, PATTERNS[decimal] + "|^[-+]?inf(inity)?$").fill_null(True)
        if is_number.false_count and strict:
            at, row = divmod(int(is_number.to_numpy(False)[cells].argmin()), len(values))
            problem = f"in column '{columns[batch[at]]}' is not a number with a decimal {decimal}."
            raise table.refusal(columns[batch[at]], row, f"{problem} Correct it, or leave it empty.")
        text = pc.replace_substring_regex(pc.if_else(is_number, text, None), f"[{THOUSANDS[decimal]}]", "")
        numbers = pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy(False)
        values[:, batch] = numbers[cells].reshape(len(batch), -1).T
    return values


def distinct_cells(table: Table, names: list[str]) -> tuple[np.ndarray, pa.Array]:
    """Return the codes of the columns' cells, one column after another, and their tidied text."""
    cells = table.cells[names]
    for name in (name for name in names if {*map(str.lower, table.sample(name))} <= TRUTH.keys()):
        cells[name] = as_text(cells[name]).str.lower().replace(TRUTH)
    stacked = pd.Series(cells.to_numpy(object).ravel("F")) if names[1:] else cells[names[0]]
    codes, distinct = factorize(stacked)
    text = pc.utf8_lower(pa.array(as_text(distinct), pa.large_string()))
    text = pc.if_else(pc.is_in(text, pa.array(sorted(MISSING))), None, text)
    if count_matches(text, r"[^-\d.,]|\d-$"):
        for pattern, replacement in REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement)
    return codes.astype(np.int32), pc.if_else(pc.equal(text, ""), None, text)


def count_matches(text: pa.Array, pattern: str) -> int:
    return int(pc.sum(pc.match_substring_regex(text, pattern), min_count=0).as_py())
