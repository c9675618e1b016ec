"""The Panel: all that the rest of metercast knows of a data set."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.timegrid import TimeGrid


@dataclass(frozen=True)
class Covariate:
    name: str
    values: np.ndarray
    """float32 [series if per_series else 1, steps], NaN in gaps. May end before or after the load."""
    known_ahead: bool
    """Whether a forecast may read it over the horizon."""
    per_series: bool = False


@dataclass(frozen=True)
class Panel:
    """All series on one regular grid, from the first to the last step at which any is observed."""

    load: np.ndarray
    """float32 [series, steps], NaN in gaps."""
    series: tuple[str, ...]
    grid: TimeGrid
    unit: str | None = None
    covariates: tuple[Covariate, ...] = ()
    repairs: tuple[str, ...] = ()
    """Sentences on what reading changed, assumed or left out."""
    synthetic: bool = False

    @property
    def steps(self) -> int:
        return int(self.load.shape[1])

    @cached_property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.load)

    def with_series(self, names: tuple[str, ...]) -> "Panel":
        """These series in this order. One that the Panel lacks is added as empty."""
        if names == self.series:
            return self
        rows = rows_of(names, self.series)
        covariates = tuple(
            replace(covariate, values=take_rows(covariate.values, rows))
            if covariate.per_series
            else covariate
            for covariate in self.covariates
        )
        return replace(self, load=take_rows(self.load, rows), series=names, covariates=covariates)

    def trimmed(self) -> "Panel":
        """Without the steps before the first and after the last observed load."""
        first, last = np.flatnonzero(self.observed.any(axis=0))[[0, -1]]
        return replace(
            self,
            load=np.ascontiguousarray(self.load[:, first : last + 1]),
            grid=replace(self.grid, start=self.grid.start + int(first) * self.grid.resolution),
            covariates=tuple(replace(each, values=each.values[:, first:]) for each in self.covariates),
        )


def rows_of(names: tuple[str, ...], among: tuple[str, ...]) -> np.ndarray:
    """The position of each name, or -1."""
    positions = {name: row for row, name in enumerate(among)}
    return np.array([positions.get(name, -1) for name in names], dtype=np.int64)


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, with NaN for row -1."""
    taken = values[rows]
    taken[rows < 0] = np.nan
    return taken


def take_steps(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    """A copy of `values[:, start:stop]` that is NaN wherever the range lies outside the array."""
    taken = np.full((len(values), stop - start), np.nan, dtype=np.float32)
    first, end = max(start, 0), min(stop, values.shape[1])
    if first < end:
        taken[:, first - start : end - start] = values[:, first:end]
    return taken
