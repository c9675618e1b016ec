"""Some meters over some period, and what a source must offer to be asked for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Protocol

import pandas as pd
import pyarrow as pa

HEAD_ROWS, HEAD_CELLS = 20_000, 2**19
ZONE_MARGIN = pd.Timedelta(days=2)
"""A day may be counted in any zone, and a stamp may end its interval."""


@dataclass(frozen=True)
class Selection:
    """The rows to fetch. The default is all of them."""

    time_column: str | None = None
    meter_column: str | None = None
    meters: Sequence[str] | None = None
    since: date | None = None
    until: date | None = None
    """The first day that is left out. The days are those of the stamps, so callers add a margin for zones."""
    whole: Sequence[str] = ()
    """The meters whose rows are fetched whatever their time."""

    @property
    def has_period(self) -> bool:
        return bool(self.since or self.until)


class Store(Protocol):
    name: str
    """For messages."""
    kind: str
    is_ordered: bool
    """Whether the rows always come in the same order."""
    is_split_by_time: bool
    """Whether old rows lie in files of their own, which are opened only for meters that are asked for."""

    @property
    def head(self) -> pa.Table:
        """Some of the rows, to recognise the columns by."""

    def count(self, selection: Selection) -> int:
        """Return about how many rows there are."""

    def extent(self, selection: Selection) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        """Return about the first and the last time, without a zone, if they are known."""

    def meters(self, selection: Selection) -> list[str]: ...

    def tables(self, selection: Selection, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield the rows in parts that each fit in memory. A column's type may differ between them."""


def naive(time: object) -> pd.Timestamp:
    """Return a time, a date or its ISO 8601 text as a Timestamp without a zone, and else NaT."""
    return pd.to_datetime(str(time), format="ISO8601", errors="coerce").tz_localize(None)
