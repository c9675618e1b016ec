"""Tables that sort, filter and page by their address, so that they serve any number of meters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from urllib.parse import urlencode

import pandas as pd

from metercast.reports.pages import Cell, Link, Links, PageElement, Text, TextTable

ROWS_PER_PAGE = 50


@dataclass(frozen=True)
class ListQuery:
    """What the address of a list says."""

    text: str = ""
    group: str = ""
    show: str = ""
    sort: str = ""
    """A column's key. A leading minus sorts from the largest down."""
    page: int = 1

    def address(self, path: str) -> str:
        defaults = asdict(ListQuery())
        given = {name: value for name, value in asdict(self).items() if value != defaults[name]}
        return f"{path}?{urlencode(given)}" if given else path


@dataclass(frozen=True)
class Listing:
    path: str
    columns: Mapping[str, str | None]
    """Each column's label, and what the first click on it sorts by."""
    row: Callable[[pd.Series], Sequence[Cell]]
    text_columns: Sequence[int]

    def elements(self, table: pd.DataFrame, query: ListQuery) -> list[PageElement]:
        """Return one page of the table in the query's order, and the links to the other pages."""
        if table.empty:
            return [Text("Nothing matches.")]
        if (key := query.sort.removeprefix("-")) in table:
            table = table.sort_values(key, ascending=key == query.sort, kind="stable")
        pages = -(-len(table) // ROWS_PER_PAGE)
        page = min(max(query.page, 1), pages)
        first = (page - 1) * ROWS_PER_PAGE
        rows = [self.row(row) for _, row in table.iloc[first : first + ROWS_PER_PAGE].iterrows()]
        header = [
            self._heading(label, sort, query) if sort else label for label, sort in self.columns.items()
        ]
        caption = f"{first + 1:,} to {first + len(rows):,} of {len(table):,}"
        turns = {"First": 1, "Previous": page - 1, "Next": page + 1, "Last": pages}
        links = [
            Link(label, replace(query, page=number).address(self.path))
            for label, number in turns.items()
            if number != page and 1 <= number <= pages
        ]
        return [TextTable(header, rows, caption, self.text_columns), *([Links(links)] if links else [])]

    def filters(self, labels: Mapping[str, str], query: ListQuery) -> Links:
        """Return a link for each value of `show`."""
        addresses = {show: replace(query, show=show, page=1).address(self.path) for show in labels}
        return Links([Link(labels[show], addresses[show], is_current=show == query.show) for show in labels])

    def _heading(self, label: str, sort: str, query: ListQuery) -> Link:
        key = sort.removeprefix("-")
        if is_current := query.sort.removeprefix("-") == key:
            label, sort = (f"{label} ↑", f"-{key}") if query.sort == key else (f"{label} ↓", key)
        return Link(label, replace(query, sort=sort, page=1).address(self.path), is_current=is_current)


def matching(names: pd.Series, text: str) -> pd.Series:
    """Tell which names hold every word of the text, so that `office 02` finds `Office_02`."""
    found = pd.Series(True, names.index)
    for word in text.split():
        found &= names.str.contains(word, case=False, regex=False)
    return found
