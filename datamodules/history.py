"""How much of a source's past a job reads. Every source is cut alike, so all give the same forecast."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY, HOUR

SILENCE = 28 * DAY
"""A meter without a reading for so long keeps all of its past, as its forecast rests on old readings."""


@dataclass(frozen=True)
class History:
    days: int
    origin: pd.Timestamp | None = None
    """The day from which they count back, as a time without a zone. By default it is the data's last."""
    days_ahead: int | None = None
    """Nothing is needed from so many days after a given origin on."""
    meters: frozenset[str] = frozenset()
    """The meters that the job expects. One that has no recent readings is looked for in old partitions."""

    def cut(self, panel: Panel) -> Panel:
        """Return the Panel without older readings. Steps of over an hour stay: their model reads years."""
        grid = panel.grid
        origin = self.origin or (panel.end - grid.resolution).normalize()
        first, lately, now = (
            max(0, -((grid.start - time) // grid.resolution))
            for time in (origin - self.days * DAY, origin - SILENCE, origin + DAY)
        )
        if not first or grid.resolution > HOUR:
            return panel

        def recent(rows: slice) -> np.ndarray:
            load = np.array(panel.load[rows])
            load[~np.isnan(load[:, lately:now]).all(axis=1), :first] = np.nan
            return load

        return panel.mapped(f"from step {first}, unless silent from {lately} to {now}", recent).trimmed()
