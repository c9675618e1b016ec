"""The windows of one model, numbered without being stored, and the batches that are cut from them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from metercast.datamodules.batch import Batch
from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.preparation.splits import even_sample
from metercast.datamodules.screening.repairs import Repairs
from metercast.datamodules.windows.gather import Gatherer
from metercast.strategies.clustering import load_shapes, nearest
from metercast.strategies.grouping import Grouping

WindowRule = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps a [..., channels, steps] mask of readings, and origins, to a [..., channels, origins] mask."""


class WindowIndex:
    """Maps 0..n-1 to (row, origin) pairs. Stores runs of origins, so its size follows the number of gaps."""

    def __init__(self, chosen: Iterable[np.ndarray], origins: np.ndarray) -> None:
        """`chosen` gives a bool for each row and origin, some rows at a time."""
        self._origins, width = origins, len(origins) + 1
        spans, rows = [], 0
        for chunk in chosen:
            # A False after each row keeps its last run apart from the next row's first.
            spans.append(runs(np.pad(chunk, ((0, 0), (0, 1))).ravel()) + rows * width)
            rows += len(chunk)
        starts, stops = np.concatenate(spans).T
        self._row = starts // width
        self._ends = np.cumsum(stops - starts)
        self._shift = stops - self._row * width - self._ends

    def __len__(self) -> int:
        return int(self._ends[-1]) if len(self._ends) else 0

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run = np.searchsorted(self._ends, positions, side="right")
        return self._row[run], self._origins[positions + self._shift[run]]


@dataclass(frozen=True)
class Group:
    """The rows of a Panel that one model serves."""

    model: int | None
    """None for rows that no one model serves."""
    rows: np.ndarray
    """[windows per origin, channels]"""
    series: np.ndarray
    """[windows per origin, channels]: each row's index within the model."""

    def __getitem__(self, chosen: slice | np.ndarray) -> "Group":
        return Group(self.model, self.rows[chosen], self.series[chosen])


@dataclass(frozen=True)
class IndexedBatch:
    """A Batch, and where in the Panel its windows lie. Networks see only the Batch."""

    batch: Batch
    model: int | None
    rows: Tensor
    origins: Tensor
    """Where the lookback ends and the network's output starts."""
    gatherer: Gatherer
    timed: Schedule | None = None
    """In scoring: the forecast that each window is for."""
    repairs: Repairs | None = None
    """In scoring: the histories that screening changed, by their position in the flattened `rows`."""

    def with_regression(self) -> "IndexedBatch":
        """Add `Batch.regression` and `Batch.explained` if the model asks for them."""
        if not (memory := self.gatherer.long_memory):
            return self
        timed, channels = self.timed, self.rows.shape[1]
        assert timed is not None
        steps = timed.origins + timed.lengths - timed.cutoffs
        cutoffs = self.origins.numpy().repeat(channels)
        found = memory.forecast(self.rows.flatten().numpy(), cutoffs, steps.repeat(channels), self.repairs)
        if found is None:
            return self
        regression, explained = (
            torch.from_numpy(values).unflatten(0, self.rows.shape).to(self.gatherer.device)
            for values in found
        )
        return replace(self, batch=replace(self.batch, regression=regression, explained=explained))

    def recent_load(self, steps: int) -> Tensor:
        """Return the last [windows, channels, steps] that a forecast rests on: in real units, NaN in gaps."""
        load, observed = self.gatherer.actuals(self.rows, self.origins - steps, steps)
        recent = torch.where(observed, load, torch.nan).cpu()
        if self.repairs:
            flat = recent.view(-1, steps).numpy()
            flat[self.repairs.windows] = self.repairs.apply(flat[self.repairs.windows])
        return recent

    def share_out(self, grouping: Grouping) -> Iterator[tuple[int, slice | Tensor, Batch]]:
        """Yield each model with the windows that it serves. An unseen series goes by its lookback's shape."""
        batch, gatherer = self.batch, self.gatherer
        if self.model is not None:
            yield self.model, slice(None), batch
        elif grouping.centres is not None:
            load = torch.where(batch.past_mask, batch.past_load, torch.nan)[:, 0].cpu().numpy()
            shapes = load_shapes(load, batch.week_slot[:, : gatherer.lookback].cpu().numpy(), gatherer.day)
            models = torch.from_numpy(nearest(shapes, grouping.centres))
            for model in models.unique().tolist():
                served = batch[models == model]
                unseen = served.series + len(grouping.groups[model])
                yield model, models == model, replace(served, series=unseen)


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
        """`span` holds the steps of the part that the windows lie in."""
        self.gatherer, self.group, self.origins, self.span = gatherer, group, origins, span
        self._observed, self._rule = observed, rule
        chunks = row_chunks(len(group.rows), group.rows.shape[1] * observed.shape[1])
        masks = (rule(observed[group.rows[chunk]], origins) for chunk in chunks)
        self._index = WindowIndex((np.logical_or.reduce(mask, axis=1) for mask in masks), origins)

    def __len__(self) -> int:
        return len(self._index)

    def thinned(self, most: int) -> "Windows":
        """Return about `most` windows: fewer origins, which still cover the week, and then fewer rows."""
        if len(self) <= most:
            return self
        count, rows = len(self.origins), len(self.group.rows)
        wanted = most * count * rows / len(self)  # Gaps take their share of these.
        size = max(wanted / rows, min(wanted, self.gatherer.week))
        origins = self.origins[even_sample(count, size, self.gatherer.day)]
        group = self.group[even_sample(rows, wanted / len(origins))]
        return Windows(self.gatherer, self._observed, group, origins, self._rule, self.span)

    def reordered(self, order: np.ndarray) -> "Windows":
        """Return the same windows, with each row's origins in this order."""

        def rule(observed: np.ndarray, _: np.ndarray) -> np.ndarray:
            return self._rule(observed, self.origins)[..., order]

        return Windows(self.gatherer, self._observed, self.group, self.origins[order], rule, self.span)

    def where_target_mask_flips(self, step: int) -> "Windows":
        """Return the windows in which just one of the horizon's steps `step - 1` and `step` is observed."""

        def flips(observed: np.ndarray, origins: np.ndarray) -> np.ndarray:
            before, at = observed[..., origins + step - 1], observed[..., origins + step]
            return (before != at) & self._rule(observed, origins).any(axis=-2, keepdims=True)

        return Windows(self.gatherer, self._observed, self.group, self.origins, flips)

    def locate(self, positions: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rows, origins and series indices of the windows with these numbers."""
        member, origins = self._index.locate(positions)
        rows, series = self.group.rows[member], self.group.series[member]
        return torch.from_numpy(rows), torch.from_numpy(origins), torch.from_numpy(series)

    def cut(self, positions: np.ndarray) -> IndexedBatch:
        rows, origins, series = self.locate(positions)
        batch = self.gatherer.batch(rows, origins, series)
        return IndexedBatch(batch, self.group.model, rows, origins, self.gatherer)

    def in_order(self, size: int) -> Iterator[np.ndarray]:
        """Yield the numbers of all windows, in chunks of this size."""
        for start in range(0, len(self), size):
            yield np.arange(start, min(start + size, len(self)))
