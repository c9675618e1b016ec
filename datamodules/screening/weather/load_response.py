"""How well a temperature explains the recent load. Odd weather is true if the load follows it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import Panel

MOST_METERS_SAMPLED = 100


@dataclass(frozen=True)
class LoadResponse:
    """The mean load of a Panel's meters over some steps, in which each meter counts alike."""

    panel: Panel
    steps: range

    @property
    def days(self) -> float:
        return len(self._load.dropna()) / self.panel.grid.steps_per_day

    @property
    def lowest_hour(self) -> int:
        """The hour of the clock at which the load is lowest on average."""
        return int(self._load.groupby(self._clock.hour).mean().idxmin())

    def unexplained(self, temperatures: np.ndarray, delay_hours: int = 0) -> float:
        """Return the share of the load's variance around its daily profile that the temperature leaves.

        `temperatures` are [rows, steps] from the first of these steps on, and are averaged.
        """
        course = fill_from_past(pd.DataFrame(temperatures).mean().to_numpy(np.float32, copy=True)[None], 1)[0]
        steps = np.arange(len(self._load)) - delay_hours * self.panel.grid.steps_per_day // 24
        delayed = course[np.clip(steps, 0, len(course) - 1)].astype(np.float64)
        table = pd.DataFrame({"load": self._load, "linear": delayed, "square": delayed**2}).dropna()
        slots = np.asarray(self._clock.hour + 24 * (self._clock.day_of_week >= 5))[table.index]
        load, *columns = (table - table.groupby(slots).transform("mean")).to_numpy().T
        if (variance := (load**2).sum()) < 1e-6:
            return 1.0
        design = np.column_stack(columns)
        return float(((load - design @ np.linalg.lstsq(design, load)[0]) ** 2).sum() / variance)

    @cached_property
    def _load(self) -> pd.Series:
        stride = -(-len(self.panel.series) // MOST_METERS_SAMPLED)
        load = pd.DataFrame(self.panel.load[::stride, self.steps.start : self.steps.stop].T)
        return (load / load.abs().mean()).mean(axis=1)

    @cached_property
    def _clock(self) -> pd.DatetimeIndex:
        return self.panel.grid.clock(self.steps.start + np.arange(len(self._load)))
