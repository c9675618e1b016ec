"""The windows of one model, and the batches that are cut from them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.chunks import row_chunks
from datamodules.gather import Gatherer, Scaling
from datamodules.schedule import Schedule
from datamodules.splits import coprime_stride
from datamodules.window_index import WindowIndex

# From a [..., channels, steps] mask of readings to a [..., channels, origins] mask of windows.
WindowRule = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Group:
    """The rows of a Panel that one model serves."""

    model: int | None
    """None for rows that no one model serves."""
    rows: np.ndarray
    """[windows per origin, channels]"""
    series: np.ndarray
    """The same shape: each row's index within the model."""

    def __getitem__(self, chosen: slice | np.ndarray) -> "Group":
        return Group(self.model, self.rows[chosen], self.series[chosen])


@dataclass(frozen=True)
class LocatedBatch:
    """A Batch with what turns its forecasts into real units and files them."""

    batch: Batch
    scaling: Scaling
    model: int | None
    rows: Tensor
    origins: Tensor
    """Where the lookback ends and the network's output starts."""
    gatherer: Gatherer
    timed: Schedule | None = None
    """In scoring: the forecast that each window is for."""


class Windows:
    """The windows of a group for which `rule` holds in any channel."""

    def __init__(
        self,
        gatherer: Gatherer,
        observed: np.ndarray,
        group: Group,
        origins: np.ndarray,
        rule: WindowRule,
        span: range = range(0),
    ) -> None:
        """`span` is the part that they lie in."""
        self.gatherer, self.group, self.origins, self.span = gatherer, group, origins, span
        self._observed, self._rule = observed, rule
        chunks = row_chunks(len(group.rows), group.rows.shape[1] * observed.shape[1])
        chosen = (
            np.logical_or.reduce(rule(observed[group.rows[chunk]], origins), axis=1) for chunk in chunks
        )
        self._index = WindowIndex(chosen, origins)

    def __len__(self) -> int:
        return len(self._index)

    def thinned(self, most: int) -> "Windows":
        """By origins, which still visit every step of the week. Beyond that, by rows."""
        if len(self) <= most:
            return self
        week = self.gatherer.week
        stride = coprime_stride(min(len(self) / most, len(self.origins) / week), week)
        group = self.group[:: math.ceil(len(self) / stride / most)]
        return Windows(self.gatherer, self._observed, group, self.origins[::stride], self._rule, self.span)

    def where_target_mask_flips(self, step: int) -> "Windows":
        """Those in which just one of the horizon's steps `step - 1` and `step` is observed."""

        def flips(observed: np.ndarray, origins: np.ndarray) -> np.ndarray:
            before, at = (observed[..., origins + each] for each in (step - 1, step))
            return (before != at) & self._rule(observed, origins).any(axis=-2, keepdims=True)

        return Windows(self.gatherer, self._observed, self.group, self.origins, flips)

    def locate(self, positions: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, origins and series indices of the windows with these numbers."""
        member, origins = self._index.locate(positions)
        rows, series = self.group.rows[member], self.group.series[member]
        return torch.from_numpy(rows), torch.from_numpy(origins), torch.from_numpy(series)

    def cut(self, positions: np.ndarray) -> LocatedBatch:
        rows, origins, series = self.locate(positions)
        batch, scaling = self.gatherer.batch(rows, origins, series)
        return LocatedBatch(batch, scaling, self.group.model, rows, origins, self.gatherer)

    def in_order(self, size: int) -> Iterator[np.ndarray]:
        """The numbers of all windows, in chunks."""
        for start in range(0, len(self), size):
            yield np.arange(start, min(start + size, len(self)))
