"""Names that a spreadsheet would run as a formula get an apostrophe in CSV files, which reading takes off."""

import re
from collections.abc import Sequence

# A plain number such as -1 is no formula. Apostrophes in front count too, so that the escape can be undone.
FORMULA = re.compile(r"'*(?![+-]\d*\.?\d+$)[=+\-@\t\r]")


def escape_formula(name: str) -> str:
    return f"'{name}" if FORMULA.match(name) else name


def unescape_formulas(names: Sequence[str]) -> list[str]:
    """Undo the escapes of a file's names. A bare formula among them shows that nothing was escaped."""
    is_bare = any(FORMULA.match(name) and not name.startswith("'") for name in names)
    return list(names) if is_bare else [name[1:] if FORMULA.match(name) else name for name in names]
