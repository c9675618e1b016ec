"""The Panel: all that the rest of metercast knows of a data set."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metercast.datamodules.notes import Note
from metercast.datamodules.panel.issued import IssuedValues
from metercast.datamodules.panel.mapped import derive
from metercast.datamodules.panel.quantities import Measure, convert
from metercast.datamodules.panel.timegrid import TimeGrid

NOT_USED = "not used"


@dataclass(frozen=True)
class Covariate:
    name: str
    values: np.ndarray
    """float32 [series if per_series else 1, steps], NaN in gaps. May end before or after the load."""
    known_ahead: bool
    """Whether a forecast may read it over the horizon."""
    per_series: bool = False
    issues: tuple[IssuedValues, ...] = ()
    """If any, the horizon is read from these, of which a later one wins, and `values` serve the lookback."""
    from_side_file: bool = False
    by_station: bool = False
    """Whether each series has the values of its weather station."""
    measure: Measure = field(default_factory=Measure)
    earlier: np.ndarray | None = None
    """The values of the steps that end where the load starts. Only a forecast of months needs them."""
    from_place: bool = False
    """Whether the weather service gave it."""
    columns: tuple[str, ...] = ()
    """The columns that it was put together from, where each serves other meters."""
    degrees: str | None = None
    """In a piece of a fleet: the unit, if the whole fleet's values are temperatures of the air."""

    @property
    def taken_as_known(self) -> bool:
        """Whether an origin may see values that did not exist yet, such as the observed weather."""
        return self.known_ahead and not (self.issues and all(part.dated for part in self.issues))

    def seen_from(self, series: np.ndarray, origins: np.ndarray, horizon: int, delay: int = 0) -> np.ndarray:
        """Return the issued values for [windows, channels] of series, as [windows, channels, horizon]."""
        seen = np.full((*series.shape, horizon), np.nan, dtype=np.float32)
        for part in self.issues:
            later = part.seen_from(series, origins, horizon, delay)
            seen = np.where(np.isnan(later), seen, later)
        return seen

    def over_horizon(self, origin: int, horizon: int, delay: int) -> np.ndarray:
        """Return the [rows, horizon] that one origin sees."""
        if not self.issues:
            return take_steps(self.values, origin, origin + horizon)
        return self.seen_from(np.arange(len(self.values))[None], np.array([origin]), horizon, delay)[0]

    def newest_issue(self, series: np.ndarray, origins: np.ndarray, horizon: int, delay: int) -> np.ndarray:
        """Return [windows, channels]: the step of the newest issue that a horizon reads, or NaN if none."""
        made = np.full((*series.shape, horizon), np.nan)
        for part in self.issues:
            found = part.find(series, origins, horizon, delay)
            made[found >= 0] = part.made[found[found >= 0]] if part.dated else np.inf
        return np.asarray(np.fmax.reduce(made, axis=-1))

    def in_unit(self, wanted: str) -> "Covariate":
        unit = self.measure.unit
        assert unit
        issues = tuple(replace(part, value=convert(part.value, unit, wanted)) for part in self.issues)
        values, measure = convert(self.values, unit, wanted), replace(self.measure, unit=wanted)
        earlier = None if self.earlier is None else convert(self.earlier, unit, wanted)
        return replace(self, values=values, issues=issues, measure=measure, earlier=earlier)

    def for_rows(self, rows: np.ndarray) -> "Covariate":
        if not self.per_series:
            return self
        issues = tuple(
            replace(part, rows=np.where(rows < 0, -1, np.broadcast_to(part.rows, len(self.values))[rows]))
            for part in self.issues
        )
        earlier = None if self.earlier is None else take_rows(self.earlier, rows)
        return replace(self, values=take_rows(self.values, rows), issues=issues, earlier=earlier)

    def from_step(self, first: int) -> "Covariate":
        issues = tuple(part.from_step(first) for part in self.issues) if first else self.issues
        earlier = (
            None if self.earlier is None else np.hstack([self.earlier, take_steps(self.values, 0, first)])
        )
        return replace(self, values=self.values[:, first:], issues=issues, earlier=earlier)


@dataclass(frozen=True)
class ProxyMeter:
    """What stands in for a customer without readings."""

    like: str
    """A meter or a group."""
    annual_kwh: float | None


@dataclass(frozen=True)
class Panel:
    """All series on one regular grid, from the first to the last step at which any is observed."""

    load: np.ndarray
    """float32 [series, steps], NaN in gaps. It may be a memory map."""
    series: tuple[str, ...]
    grid: TimeGrid
    unit: str | None = None
    covariates: tuple[Covariate, ...] = ()
    given_covariates: tuple[Covariate, ...] = ()
    """The covariates before each meter's stations were chosen among them, if they were."""
    notes: tuple[Note, ...] = ()
    """What reading changed, assumed or left out."""
    synthetic: bool = False
    sources: tuple[str, ...] = ()
    """How each file was understood."""
    covariate_files: tuple[str, ...] = ()
    """The covariate files that were read."""
    holidays: Mapping[str, str] = field(default_factory=dict)
    """The names of the user's own holidays, by their ISO dates."""
    country: str | None = None
    """The calendar of the location, if one was given."""
    stated_unit: str | None = None
    """What the files say, which `unit` may overrule."""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The meters of each total."""
    stations: Mapping[str, str] = field(default_factory=dict)
    """The weather station of each meter."""
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The latitude and the longitude of each meter whose weather is fetched there."""
    likes: Mapping[str, ProxyMeter] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)
    """The load that a meter or a group should not exceed."""
    columns: tuple[tuple[str, str], ...] = ()
    """Each column of the files, and what it was taken for."""
    plan: Mapping[str, Any] | None = None
    """The ReadPlan that the files were read by, as plain data."""
    is_piece: bool = False
    """Whether these are some meters of a fleet. They keep its period, and only it is refused as a whole."""

    @property
    def unused_columns(self) -> tuple[str, ...]:
        """Those that are neither load nor a covariate in use. A missing covariate may be among them."""
        return tuple(name for name, role in self.columns if role == NOT_USED)

    @property
    def steps(self) -> int:
        return int(self.load.shape[1])

    @property
    def end(self) -> pd.Timestamp:
        """The end of the last step, in the terms of the grid's start."""
        return self.grid.start + self.steps * self.grid.resolution

    @cached_property
    def observed(self) -> np.ndarray:
        return np.asarray(derive(self.load, "observed", lambda rows: ~np.isnan(self.load[rows])))

    def noting(self, *notes: Note) -> "Panel":
        return replace(self, notes=(*self.notes, *notes)) if notes else self

    def mapped(self, name: str, make: Callable[[slice], np.ndarray]) -> "Panel":
        """Return the Panel with the load that `make` gives for some rows at a time. See `derive`."""
        return replace(self, load=derive(self.load, name, make))

    def with_series(self, names: tuple[str, ...]) -> "Panel":
        """Return a Panel of these series in this order. One that this Panel lacks is added as empty."""
        if names == self.series:
            return self
        rows = rows_of(names, self.series)
        covariates = tuple(covariate.for_rows(rows) for covariate in self.covariates)
        name = f"rows {rows.tolist()}"
        load = derive(self.load, name, lambda chunk: take_rows(self.load, rows[chunk]), len(rows))
        return replace(self, load=load, series=names, covariates=covariates)

    def trimmed(self) -> "Panel":
        """Return the Panel without the steps before the first and after the last observed load."""
        if self.is_piece:
            return self
        first, last = np.flatnonzero(self.observed.any(axis=0))[[0, -1]]
        if last - first + 1 == self.steps and self.load.flags.c_contiguous:
            return self
        return self.between(int(first), int(last) + 1)

    def between(self, first: int, stop: int) -> "Panel":
        cut = self.mapped(
            f"steps {first} to {stop}", lambda rows: np.ascontiguousarray(self.load[rows, first:stop])
        )
        grid = replace(self.grid, start=self.grid.start + first * self.grid.resolution)
        covariates = tuple(covariate.from_step(first) for covariate in self.covariates)
        return replace(cut, grid=grid, covariates=covariates)


def rows_of(names: Sequence[str | None], among: Sequence[str | None]) -> np.ndarray:
    """Return the position of each name among the others, or -1."""
    positions = {name: row for row, name in enumerate(among)}
    return np.array([positions.get(name, -1) for name in names], dtype=np.int64)


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `values[rows]`, with NaN for row -1."""
    taken = values[rows]
    taken[rows < 0] = np.nan
    return taken


def take_steps(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return a copy of `values[:, start:stop]` that is NaN wherever the range lies outside the array."""
    taken = np.full((len(values), stop - start), np.nan, dtype=np.float32)
    first, end = max(start, 0), min(stop, values.shape[1])
    if first < end:
        taken[:, first - start : end - start] = values[:, first:end]
    return taken
