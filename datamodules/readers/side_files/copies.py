"""A checkpoint's copy of the side files of its training, so that a forecast does not need them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from datamodules.panel.panel import Covariate, Panel, rows_of, take_steps
from datamodules.readers.cache import fingerprint
from datamodules.readers.formats.documents import find_files
from datamodules.settings import SourceSettings, absolute, is_in_memory

MOST_VALUES = 2**19
"""Of all covariates together. Beyond it only their last steps are kept."""


@dataclass(frozen=True)
class SideFileCopy:
    """The groups and the holidays are in the Preparation itself. Before checkpoint version 5 it is empty."""

    fingerprints: Mapping[str, str] = field(default_factory=dict)
    """The state of each file when it was read, by its path. A DataFrame has an empty one."""
    stations: Mapping[str, str] = field(default_factory=dict)
    series: tuple[str, ...] = ()
    start: str = ""
    """The time at which the covariates start."""
    covariates: tuple[tuple[Covariate, np.ndarray], ...] = ()
    """Each with its distinct rows only, and with the row of each series among them."""

    @classmethod
    def of(cls, panel: Panel, settings: SourceSettings, fewest_steps: int) -> "SideFileCopy":
        """Keep at least this many steps of the covariates before the load's end, and all after it."""
        paths = filter(None, (*(settings.covariates or ()), settings.meters, settings.holidays))
        states = dict(
            (path, "") if is_in_memory(path) else (absolute(path), fingerprint(path)) for path in paths
        )
        distinct = [_distinct_rows(covariate) for covariate in panel.covariates if covariate.from_side_file]
        size = sum(
            kept.values.size + 6 * sum(len(part.value) for part in kept.issues) for kept, _ in distinct
        )
        first = max(0, panel.steps - max(fewest_steps, panel.steps * MOST_VALUES // max(size, 1)))
        covariates = tuple((covariate.from_step(first), rows) for covariate, rows in distinct)
        return cls(
            {str(path): state for path, state in states.items()},
            panel.stations,
            panel.series,
            panel.grid.label(first),
            covariates,
        )

    def stands_for(self, path: str) -> bool:
        """Tell whether the file is gone, or is still as the training read it."""
        return not find_files(path) or self.fingerprints.get(path) == fingerprint(path)

    def covariates_for(self, panel: Panel, stations: Mapping[str, str]) -> list[Covariate]:
        """Put the covariates on a Panel's grid and rows. A new meter gets those of one at its station."""
        if not self.covariates:
            return []
        offset = panel.grid.first_step_from(self.start, "The checkpoint's time")
        at_station = rows_of(
            [stations.get(name, "") for name in panel.series],
            [self.stations.get(name) for name in self.series],
        )
        known = rows_of(panel.series, self.series)
        moved = np.array([stations.get(name) != self.stations.get(name) for name in panel.series])
        series = np.where(moved | (known < 0), at_station, known)
        placed = []
        for covariate, rows in self.covariates:
            values = take_steps(covariate.values, -offset, max(-offset, covariate.values.shape[1]))
            issues = tuple(part.from_step(-offset) for part in covariate.issues)
            placed.append(replace(covariate, values=values[rows], issues=issues).for_rows(series))
        return placed


def _distinct_rows(covariate: Covariate) -> tuple[Covariate, np.ndarray]:
    numbers: dict[bytes, int] = {}
    rows = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in covariate.values])
    return replace(covariate, values=covariate.values[np.unique(rows, return_index=True)[1]]), rows
