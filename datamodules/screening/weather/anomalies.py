"""What the checks of a covariate look at, and what they report."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metercast.datamodules.covariates.stats import CovariateStats, month_of
from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message, Text
from metercast.datamodules.panel.timegrid import TimeGrid


@dataclass(frozen=True)
class CovariateAnomaly:
    kind: str
    rows: np.ndarray
    """bool [rows], or [meters] where their load decides about a covariate that they share."""
    problem: str
    """A clause that follows the covariate's name. Its figures are those of the first of the rows."""
    remedy: Text


@dataclass(frozen=True)
class CovariateWindow:
    """Some days of a covariate. A model reads them from the position `read` on; the rest is context."""

    values: np.ndarray
    """[rows, steps]"""
    first_step: int
    read: int
    grid: TimeGrid
    stats: CovariateStats
    seams: tuple[int, ...] = ()
    """The positions at which a forecast may take over from observations: the cutoff, then the origin."""

    @cached_property
    def season(self) -> np.ndarray:
        """[3, steps]: the training's low, mean and high at this time of the year, or NaN."""
        return self.stats.around(month_of(self.grid, self.first_step + np.arange(self.values.shape[1])))

    def label(self, position: int) -> str:
        return self.grid.label(self.first_step + int(position))

    def first_flagged(self, flags: np.ndarray) -> tuple[int, int]:
        """Return the row and the position of the first of these flags over the steps that are read."""
        row, at = np.unravel_index(flags.argmax(), flags.shape)
        return int(row), int(at) + self.read


def describe_anomalies(named: Iterable[tuple[str, CovariateAnomaly]]) -> Iterator[tuple[np.ndarray, Message]]:
    """Yield the rows and a sentence for each kind of anomaly, however many covariates share it."""
    alike: dict[tuple[str, bytes], tuple[CovariateAnomaly, dict[str, None]]] = {}
    for name, anomaly in named:
        alike.setdefault((anomaly.kind, anomaly.rows.tobytes()), (anomaly, {}))[1][name] = None
    for anomaly, (first, *others) in alike.values():
        likewise = f" Likewise {list_names(others, 12)}." if others else ""
        yield anomaly.rows, Message.of(f"The covariate {first} {anomaly.problem}.{likewise} ", anomaly.remedy)
