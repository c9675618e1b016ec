"""A checkpoint's copy of the side files of its training, so that a forecast does not need them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from metercast.datamodules.addresses import is_database
from metercast.datamodules.panel.panel import Covariate, Panel, ProxyMeter, rows_of, take_steps
from metercast.datamodules.readers.cache import fingerprint
from metercast.datamodules.readers.stores.scan import is_there
from metercast.datamodules.settings import SourceSettings, absolute, is_in_memory

MOST_VALUES = 2**19
"""The most values of all covariates together. Beyond it, only their last steps are kept."""
VALUES_PER_ISSUED_VALUE = 6
"""How many plain values an issued one counts as, since it is stored with its indices."""


@dataclass(frozen=True)
class SideFileCopy:
    """The stations and covariates of a training, or none before checkpoint version 5.

    The groups and the holidays are in the Preparation itself.
    """

    fingerprints: Mapping[str, str] = field(default_factory=dict)
    """The state of each file when it was read, by its path. A DataFrame has an empty one."""
    stations: Mapping[str, str] = field(default_factory=dict)
    series: tuple[str, ...] = ()
    start: str = ""
    """The time at which the covariates start."""
    covariates: tuple[tuple[Covariate, np.ndarray], ...] = ()
    """Each covariate with its distinct rows only, and the row of each series among them."""
    likes: Mapping[str, ProxyMeter] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, panel: Panel, settings: SourceSettings, fewest_steps: int) -> "SideFileCopy":
        """Copy the covariates for at least `fewest_steps` before the load's end, and for all after it."""
        fingerprints = {}
        for path in filter(None, (*(settings.covariates or ()), settings.meters, settings.holidays)):
            if is_in_memory(path):
                fingerprints[str(path)] = ""
            else:
                fingerprints[absolute(path)] = fingerprint(path)
        distinct = [_distinct_rows(covariate) for covariate in panel.covariates if covariate.from_side_file]
        issued = sum(len(part.value) for covariate, _ in distinct for part in covariate.issues)
        size = sum(covariate.values.size for covariate, _ in distinct) + VALUES_PER_ISSUED_VALUE * issued
        kept_steps = max(fewest_steps, panel.steps * MOST_VALUES // max(size, 1))
        first = max(0, panel.steps - kept_steps)
        covariates = tuple(
            (replace(covariate, earlier=None).from_step(first), rows) for covariate, rows in distinct
        )
        return cls(
            fingerprints,
            panel.stations,
            panel.series,
            panel.grid.label(first),
            covariates,
            panel.likes,
            panel.limits,
            panel.coordinates,
        )

    @property
    def has_frames(self) -> bool:
        """Whether the training was given a DataFrame, of which only this copy is left."""
        return "" in self.fingerprints.values()

    def stands_for(self, path: str) -> bool:
        """Tell whether the file is gone, or is still as the training read it. A table may always differ."""
        return not is_there(path) or (
            not is_database(path) and self.fingerprints.get(path) == fingerprint(path)
        )

    def covariates_for(self, panel: Panel) -> list[Covariate]:
        """Put the covariates on a Panel's grid and rows. A new meter gets those of one at its station."""
        if not self.covariates:
            return []
        offset = panel.grid.first_step_from(self.start, "The checkpoint's time")
        stations = [self.stations.get(name) for name in self.series]
        by_station = rows_of([panel.stations.get(name, "") for name in panel.series], stations)
        by_name = rows_of(panel.series, self.series)
        placed = []
        for covariate, rows in self.covariates:
            series = by_station if covariate.by_station else by_name
            values = take_steps(covariate.values, -offset, max(-offset, covariate.values.shape[1]))
            issues = tuple(part.from_step(-offset) for part in covariate.issues)
            placed.append(replace(covariate, values=values[rows], issues=issues).for_rows(series))
        return placed


def _distinct_rows(covariate: Covariate) -> tuple[Covariate, np.ndarray]:
    numbers: dict[bytes, int] = {}
    rows = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in covariate.values])
    return replace(covariate, values=covariate.values[np.unique(rows, return_index=True)[1]]), rows
