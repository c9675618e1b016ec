"""How well a temperature explains a meter's recent load. Odd weather is true if the load follows it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Panel


@dataclass(frozen=True)
class LoadResponse:
    """A Panel's load over some steps. Each result has an entry per meter, which no other meter changes."""

    panel: Panel
    steps: range

    @property
    def days(self) -> np.ndarray:
        return np.asarray(np.count_nonzero(~np.isnan(self._load), axis=1) / self.panel.grid.steps_per_day)

    @property
    def lowest_hour(self) -> np.ndarray:
        """The hour of the clock at which the load is lowest on average."""
        hours = np.eye(24, dtype=np.float32)[self._clock.hour]
        counts = ~np.isnan(self._load) @ hours
        means = np.where(counts > 0, np.nan_to_num(self._load) @ hours / np.maximum(counts, 1), np.inf)
        return np.asarray(means.argmin(axis=1))

    def unexplained(self, temperatures: np.ndarray, delay_hours: int = 0) -> np.ndarray:
        """Return the share of the load's variance around its daily profile that the temperature leaves.

        `temperatures` are [meters or 1, steps] from the first of these steps on.
        """
        steps = np.arange(self._load.shape[1]) - delay_hours * self.panel.grid.steps_per_day // 24
        course = fill_from_past(temperatures.astype(np.float32), 1)
        delayed = np.broadcast_to(course[:, steps.clip(0, course.shape[1] - 1)], self._load.shape)
        slots = np.eye(48)[self._clock.hour + 24 * (self._clock.day_of_week >= 5)]
        chunks = row_chunks(len(delayed), 8 * len(steps))
        return np.concatenate([_unexplained(self._load[rows], delayed[rows], slots) for rows in chunks])

    @cached_property
    def _load(self) -> np.ndarray:
        return self.panel.load[:, self.steps.start : self.steps.stop]

    @cached_property
    def _clock(self) -> pd.DatetimeIndex:
        return self.panel.grid.clock(self.steps.start + np.arange(self._load.shape[1]))


def _unexplained(load: np.ndarray, temperatures: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Fit each row of [meters, steps] by a parabola in its temperature, and a mean for each of the slots."""
    is_known = ~np.isnan(load + temperatures)[:, None]
    columns = np.where(is_known, np.stack([load, temperatures, temperatures**2], axis=1, dtype=float), 0)
    columns -= is_known * (columns @ slots / np.maximum(is_known @ slots, 1) @ slots.T)
    products = columns @ columns.swapaxes(1, 2)
    explained = (products[:, :1, 1:] @ np.linalg.pinv(products[:, 1:, 1:]) @ products[:, 1:, :1])[:, 0, 0]
    return np.asarray(1 - explained / np.where(products[:, 0, 0] > 0, products[:, 0, 0], np.inf))
