"""A strategy is a grouping of series and a layout."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Strategy = Literal["global", "local", "multivariate"]


@dataclass(frozen=True)
class Grouping:
    """The series of each independent model."""

    groups: tuple[np.ndarray, ...]
    """Per model, the indices of its series."""
    as_channels: bool
    """Whether a window holds all series of its group side by side, not one of them."""
    unseen_group: int | None
    """The model that forecasts a series that it was not trained on, if any can."""

    def channels(self, group: int) -> int:
        return len(self.groups[group]) if self.as_channels else 1

    def rows(self, members: np.ndarray) -> np.ndarray:
        """Lay out a group's series as [windows per origin, channels]."""
        return members[None, :] if self.as_channels else members[:, None]


def group_series(strategy: Strategy, series: np.ndarray) -> Grouping:
    """Share out the indices in `series` among models."""
    match strategy:
        case "global":
            return Grouping((series,), as_channels=False, unseen_group=0)
        case "local":
            return Grouping(tuple(series[:, None]), as_channels=False, unseen_group=None)
        case "multivariate":
            return Grouping((series,), as_channels=True, unseen_group=None)
