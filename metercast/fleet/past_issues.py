"""The archive's earlier forecasts, by which intervals are adapted. Each piece reads only its own rows."""

import pickle
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from metercast.datamodules.panel.panel import Panel
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.outcomes import outcomes_of, sums_for_totals
from metercast.storage.archive import Archive, members_of
from metercast.storage.issues import ForecastMetadata, IssuedForecast

Sums = dict[str, tuple[np.ndarray, np.ndarray]]
"""By an issue's name: the numbers of some of its totals, and their `sums_for_totals`."""


@dataclass(frozen=True)
class IssuePart:
    """Where some of an issue's meters stand in its file, and which of its totals they belong to."""

    issue: ForecastMetadata
    rows: np.ndarray
    """Their rows in the piece."""
    positions: np.ndarray
    totals: np.ndarray
    members: sparse.csr_array
    """[those totals, these meters]"""

    def packed(self) -> bytes:
        """A million meters have 63 issues each. The differences of their positions pack to nearly nothing."""
        rows, positions = (np.diff(numbers, prepend=0) for numbers in (self.rows, self.positions))
        return zlib.compress(pickle.dumps(replace(self, rows=rows, positions=positions)), 1)

    @staticmethod
    def unpacked(content: bytes) -> "IssuePart":
        part: IssuePart = pickle.loads(zlib.decompress(content))
        return replace(part, rows=part.rows.cumsum(), positions=part.positions.cumsum())


class PastIssues:
    def __init__(
        self, archive: Archive, issues: Sequence[ForecastMetadata], series: Sequence[str], starts: np.ndarray
    ) -> None:
        """`starts` are the positions of the pieces' first meters among the `series`, and their number."""
        self.parts: list[list[bytes]] = [[] for _ in starts[1:]]
        self._archive, self._sums = archive, dict[str, np.ndarray]()
        self._rest: list[tuple[IssuePart, pd.Index]] = []
        names = pa.array(series, pa.string())
        for issue, facts in zip(issues, archive.series(issues), strict=True):
            if len(facts):
                self._share_out(issue, facts, names, starts)

    def add(self, sums: Sums) -> None:
        for name, (totals, own) in sums.items():
            self._sums[name][:, totals] += own

    def of_totals(self, levels: tuple[float, ...], panel: Panel, cutoff: int) -> Adaptation:
        """Adapt the totals, once every piece's sums are added. The Panel gives only the grid."""
        forecasts = (
            self._archive.read_rows(part.issue, part.positions, names, part.members)
            for part, names in self._rest
        )
        found = outcomes_of(filter(None, forecasts), panel, cutoff)
        whole = (replace(outcome, elsewhere=self._sums[outcome.forecast.issue.name]) for outcome in found)
        return Adaptation.of(whole, levels, panel, cutoff)

    def _share_out(
        self, issue: ForecastMetadata, facts: pa.Table, names: pa.Array, starts: np.ndarray
    ) -> None:
        members = members_of(facts)
        (totals, meters), by_meter = members.shape, members.T.tocsr()
        positions = pc.index_in(names, facts["series"][:meters]).fill_null(-1).to_numpy()
        for parts, first, stop in zip(self.parts, starts, starts[1:], strict=False):
            rows = np.flatnonzero(positions[first:stop] >= 0)
            rows = rows[positions[first + rows].argsort()]
            own = by_meter[positions[first + rows]]
            touched = np.unique(own.indices)
            parts.append(
                IssuePart(issue, rows, positions[first + rows], touched, own.T.tocsr()[touched]).packed()
            )
        # The meters that have left the fleet count in the totals as they were forecast.
        gone = np.setdiff1d(members.indices, positions)
        rest = np.append(gone, meters + np.arange(totals))
        part = IssuePart(issue, gone, rest, np.arange(totals), members[:, gone])
        self._rest.append((part, pd.Index(facts["series"].take(rest).to_pandas())))
        self._sums[issue.name] = np.zeros((4, totals, issue.steps))


def adapt_piece(
    archive: Archive, packed: Iterable[bytes], levels: tuple[float, ...], panel: Panel, cutoff: int
) -> tuple[Adaptation, Sums]:
    """Adapt a piece's meters, and return what the totals need of them."""
    parts: Mapping[str, IssuePart] = {part.issue.name: part for part in map(IssuePart.unpacked, packed)}
    names, sums = pd.Index(panel.series), Sums()

    def forecasts() -> Iterator[IssuedForecast]:
        for part in parts.values():
            without_totals = sparse.csr_array((0, len(part.rows)))
            yield from filter(
                None, [archive.read_rows(part.issue, part.positions, names[part.rows], without_totals)]
            )

    found = list(outcomes_of(forecasts(), panel, cutoff))
    for outcome in found:
        part = parts[outcome.forecast.issue.name]
        sums[part.issue.name] = (
            part.totals,
            sums_for_totals(part.members, outcome.forecast.values, outcome.actual),
        )
    return Adaptation.of(found, levels, panel, cutoff), sums
