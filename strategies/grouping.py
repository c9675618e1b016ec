"""A strategy is a grouping of series and a layout."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from metercast.strategies.clustering import cluster

Strategy = Literal["global", "local", "multivariate", "clustered"]


@dataclass(frozen=True)
class Grouping:
    """The series of each independent model."""

    groups: tuple[np.ndarray, ...]
    """The indices of each model's series."""
    as_channels: bool
    """Whether a window holds all series of its group side by side, not one of them."""
    unseen_group: int | None
    """The model that forecasts a series that it was not trained on, if any can."""
    centres: np.ndarray | None = None
    """The centre of each group's load shapes, if an unseen series goes to the nearest group instead."""

    @property
    def serves_unseen(self) -> bool:
        return self.unseen_group is not None or self.centres is not None

    def channels(self, group: int) -> int:
        return len(self.groups[group]) if self.as_channels else 1

    def rows(self, members: np.ndarray) -> np.ndarray:
        """Lay out a group's series as [windows per origin, channels]."""
        return members[None, :] if self.as_channels else members[:, None]


def group_series(
    strategy: Strategy, series: np.ndarray, shapes: np.ndarray | None = None, clusters: int | None = None
) -> Grouping:
    """Share out the indices in `series` among models. Clustering needs their load `shapes`."""
    match strategy:
        case "global":
            return Grouping((series,), as_channels=False, unseen_group=0)
        case "local":
            return Grouping(tuple(series[:, None]), as_channels=False, unseen_group=None)
        case "multivariate":
            return Grouping((series,), as_channels=True, unseen_group=None)
        case "clustered":
            assert shapes is not None
            labels, centres = cluster(shapes, clusters)
            groups = tuple(series[labels == label] for label in range(len(centres)))
            return Grouping(groups, as_channels=False, unseen_group=None, centres=centres)
