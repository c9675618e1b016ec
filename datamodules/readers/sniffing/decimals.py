"""Whether a table's numbers have a decimal point or a decimal comma."""

import numpy as np
import pyarrow.compute as pc

from metercast.datamodules.readers.conventions import Decimal
from metercast.datamodules.readers.parsing.numbers import PATTERNS, count_matches, distinct_cells, is_numeric
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.table import Table

FIRST_CELLS = 50_000
MOST_OTHERS = 20


def find_decimal_mark(table: Table, columns: list[str], others: list[str]) -> Decimal | None:
    """Return the mark that the numbers show, or None if they have none. The `others` may decide it."""
    if not (columns := [name for name in columns if table.kinds[name] not in "iufb"]):
        return None
    first = table.only(np.arange(min(len(table.cells), FIRST_CELLS // len(columns) + 1)))
    others = [name for name in others[:MOST_OTHERS] if table.kinds[name] == "O" and is_numeric(table, name)]
    # The first rows usually decide. If nothing does, the whole table's own columns come last.
    for rows, names in ((first, columns), (first, columns + others), (table, columns)):
        text = distinct_cells(rows, names)[1]
        marked = text.filter(pc.match_substring_regex(text, "[.,]"))
        points, commas = (count_matches(marked, pattern) for pattern in PATTERNS.values())
        either = marked.filter(pc.match_substring_regex(marked, r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"))
        if max(points, commas) > len(either):
            return "point" if points >= commas else "comma"
    # Between commas, a point is a decimal one.
    example = next(
        (cell for cell in either.to_pylist() if "," in cell or table.separator not in (",", None)), None
    )
    if not example:
        return "point" if len(either) else None
    # A program that writes 16,450 for 16.45 would write 528,000 for 528.
    if count_matches(text, r"[.,]\d\d0$") and count_matches(text, r"^[1-9]\d\d$"):
        return "point" if "," in example else "comma"
    raise Question(
        f"In {table.source.path}, numbers such as {example} could have a decimal or a thousands mark.",
        [Candidate.giving(f"a decimal {mark}", decimal=mark) for mark in PATTERNS],
    )
