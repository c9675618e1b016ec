"""One forecast as the archive keeps it, and as it is put together from the pieces of a fleet."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from metercast.datamodules.panel.timegrid import TimeGrid


@dataclass(frozen=True)
class ForecastMetadata:
    """What a file of the archive says of its forecast. Times are in the terms of a TimeGrid's start."""

    name: str
    issued: pd.Timestamp
    """When it was added, in UTC."""
    model: str
    origin: pd.Timestamp
    cutoff: pd.Timestamp
    """The start of the first step whose reading the forecast did not have."""
    steps: int
    resolution: pd.Timedelta
    timezone: str | None
    unit: str | None
    quantiles: list[float]
    settings: dict[str, Any]
    """How the readings were read, and how the forecast was timed."""
    backtest: dict[str, Any] | None
    """The test scores of the model's run, with the `week` rule's beside them."""
    plan: dict[str, Any] | None = None
    """The read plan of the readings. Files of version 1 have none."""

    @property
    def grid(self) -> TimeGrid:
        """The grid whose step 0 is the origin."""
        return TimeGrid(self.origin, self.resolution, self.timezone)

    @property
    def end(self) -> pd.Timestamp:
        return self.origin + self.steps * self.resolution

    def to_json(self) -> str:
        return json.dumps(vars(self), default=lambda time: time.isoformat())

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "ForecastMetadata":
        times = (pd.Timestamp, pd.Timedelta)
        convert: dict[str, Any] = {field.name: field.type for field in fields(cls) if field.type in times}
        return cls(
            **{name: convert[name](value) if name in convert else value for name, value in stored.items()}
        )


@dataclass(frozen=True)
class IssuedForecast:
    """An issue's figures. Each array has a row per meter, and then one per total."""

    issue: ForecastMetadata
    names: pd.Index
    values: np.ndarray
    """[rows, steps]"""
    quantiles: np.ndarray
    """[rows, steps, levels]"""
    status: np.ndarray
    members: sparse.csr_array
    """[totals, meters]: 1 where a meter belongs to a total."""
    scale: np.ndarray
    """Each meter's deviation in the model's training, or NaN."""
    backtest_mae: np.ndarray
    means: np.ndarray | None = None
    """[rows, steps]. Files of version 1 have none."""
    chances_above: np.ndarray | None = None
    """[rows, steps]: the chance of exceeding a limit, if one was given."""

    @property
    def meters(self) -> int:
        return int(self.members.shape[1])


class IssueDraft:
    """Collects a forecast's pieces. Their figures wait in files, so a fleet need not fit in memory."""

    FIGURES = ("values", "quantiles", "means", "chances_above")
    was_new = False
    """Whether the archive lacked this forecast. It is known once the forecast has been added."""

    def __init__(self, issue: ForecastMetadata, folder: Path) -> None:
        self._issue, self._folder = issue, folder
        self._facts: list[pd.DataFrame] = []
        self._weather: list[pa.Table] = []
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._members: sparse.csr_array | None = None

    def add(self, piece: IssuedForecast) -> None:
        """Append the rows of some meters."""
        assert self._members is None, "The totals come last."
        facts = {name: getattr(piece, name) for name in ("status", "scale", "backtest_mae")}
        before = sum(map(len, self._facts))
        self._facts.append(pd.DataFrame(facts, piece.names))
        for name in self.FIGURES:
            if (figures := getattr(piece, name)) is not None and name not in self._shapes:
                self._shapes[name] = figures.shape[1:]
                self._append(name, None, before)
            if name in self._shapes:
                self._append(name, figures, len(piece.names))

    def add_totals(self, totals: IssuedForecast) -> None:
        """Append the rows of the totals, whose `members` have a column for each meter that was added."""
        self.add(totals)
        self._members = totals.members

    def add_weather(self, table: pa.Table | None) -> None:
        self._weather += [] if table is None else [table]

    @property
    def weather(self) -> pa.Table | None:
        return pa.concat_tables(self._weather) if self._weather else None

    def joined(self) -> IssuedForecast:
        facts = pd.concat(self._facts)
        figures = {name: self._mapped(name, len(facts)) for name in self._shapes}
        members = sparse.csr_array((0, len(facts))) if self._members is None else self._members
        columns = {name: facts[name].to_numpy() for name in facts}
        return IssuedForecast(self._issue, facts.index, members=members, **columns, **figures)

    def _append(self, name: str, figures: np.ndarray | None, rows: int) -> None:
        """A piece that lacks figures which another has gets NaN."""
        shape = (rows, *self._shapes[name])
        with (self._folder / name).open("ab") as file:
            np.broadcast_to(np.nan if figures is None else figures, shape).astype(np.float32).tofile(file)

    def _mapped(self, name: str, rows: int) -> np.ndarray:
        shape = (rows, *self._shapes[name])
        return np.memmap(self._folder / name, np.float32, "r", shape=shape) if all(shape) else np.empty(shape)
