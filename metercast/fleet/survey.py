"""What is known of a piece's readings without them, and the period that all pieces are put on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import at_wanted_step
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import Panel, take_steps
from metercast.datamodules.settings import SourceSettings

TYPICAL_METERS = 4


@dataclass(frozen=True)
class Period:
    """From the first to the last reading, in the terms of a TimeGrid's start."""

    start: pd.Timestamp
    end: pd.Timestamp

    @classmethod
    def of(cls, panel: Panel) -> "Period | None":
        if not len(steps := np.flatnonzero(panel.observed.any(axis=0))):
            return None
        return cls(
            *(panel.grid.start + int(step) * panel.grid.resolution for step in (steps[0], steps[-1] + 1))
        )

    @classmethod
    def around(cls, periods: Iterable["Period | None"]) -> "Period":
        if not (known := list(filter(None, periods))):
            raise InputError(
                Message("The chosen meters have no readings. Check {data.series} and {data.resolution}.")
            )
        return cls(min(period.start for period in known), max(period.end for period in known))

    def applied_to(self, panel: Panel) -> Panel:
        """Return the Panel as a piece of a fleet with this period."""
        first, stop = ((time - panel.grid.start) // panel.grid.resolution for time in (self.start, self.end))
        if (first, stop) == (0, panel.steps):
            return replace(panel, is_piece=True)
        covariates = tuple(
            replace(own, values=take_steps(own.values, first, max(first, own.values.shape[1])))
            for own in panel.covariates
        )
        load, grid = take_steps(panel.load, first, stop), replace(panel.grid, start=self.start)
        return replace(panel, load=load, grid=grid, covariates=covariates, is_piece=True)


@dataclass(frozen=True)
class Alignment:
    """Takes a piece as it was read to the fleet's period and step, and screens it on the way."""

    period: Period
    longest: pd.Timedelta
    settings: SourceSettings
    schema: TrainingSchema
    resampled: Period | None = None

    def __call__(self, panel: Panel) -> Panel:
        panel = at_wanted_step(self.period.applied_to(panel), self.longest, self.settings, self.schema)
        return self.resampled.applied_to(panel) if self.resampled else panel


@dataclass(frozen=True)
class Survey:
    series: tuple[str, ...]
    """The chosen meters."""
    blank: Panel
    """The piece without its meters: its grid, its unit and its notes."""
    period: Period | None
    longest: pd.Timedelta
    """The longest interval that a reading covers."""
    typical: dict[str, int]
    """The meters with the most readings among those that vary, and how many they have."""
    left_out: tuple[str, ...] = ()
    unreadable: Mapping[str, Message] = field(default_factory=dict)

    @classmethod
    def of(cls, panel: Panel, longest: pd.Timedelta) -> "Survey":
        varies = np.fmax.reduce(panel.load, axis=1) > np.fmin.reduce(panel.load, axis=1)
        counts = np.count_nonzero(panel.observed, axis=1) * varies
        fullest = np.argsort(-counts, kind="stable")[:TYPICAL_METERS].tolist()
        blank = replace(panel, load=np.empty((0, 0), np.float32), series=(), covariates=())
        typical = {panel.series[row]: int(counts[row]) for row in fullest}
        return cls(panel.series, blank, Period.of(panel), longest, typical)


def stacked(panels: Sequence[Panel]) -> Panel:
    """Put aligned pieces one below the other."""
    covariates = []
    for layers in zip(*(panel.covariates for panel in panels), strict=True):
        steps = max(layer.values.shape[1] for layer in layers)
        values = np.vstack([take_steps(layer.values, 0, steps) for layer in layers])
        covariates.append(replace(layers[0], values=values) if layers[0].per_series else layers[0])
    load, series = (
        np.vstack([panel.load for panel in panels]),
        (name for panel in panels for name in panel.series),
    )
    return replace(panels[0], load=load, series=tuple(series), covariates=tuple(covariates), notes=())
