"""Names that a spreadsheet would run as a formula get an apostrophe in CSV files, which reading takes off."""

import re

# A plain number such as -1 is no formula. Apostrophes in front count too, so that the escape can be undone.
FORMULA = re.compile(r"'*(?![+-]\d*\.?\d+$)[=+\-@\t\r]")


def escape_formula(name: str) -> str:
    return f"'{name}" if FORMULA.match(name) else name


def unescape_formula(name: str) -> str:
    return name[1:] if name.startswith("'") and FORMULA.match(name) else name
