"""One forecast as the archive keeps it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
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
