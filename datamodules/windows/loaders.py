"""What Lightning iterates over. A batch is one gather, so there are no workers and no collation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat

import numpy as np
import torch
from torch import Tensor

from metercast.datamodules import ranks
from metercast.datamodules.batch import Batch
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.preparation.preparation import derive_seed
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.preparation.splits import GOLDEN_SECTION
from metercast.datamodules.windows.repairing import Repairer
from metercast.datamodules.windows.windows import IndexedBatch, Windows

VALUES_PER_CUT = 2**21
MOST_STEPS_PER_CUT = 8
STEPS_LOCATED_AT_ONCE = 16


class Shuffle:
    """An endless order of 0..count-1 in which each pass visits every number once, without a stored list.

    It jumps by the golden section of the count, which spreads every batch evenly over series and time.
    """

    def __init__(self, count: int, seed: int) -> None:
        self._count, self._seed = count, seed
        self._jump = max(1, round(count * GOLDEN_SECTION))
        while math.gcd(self._jump, count) != 1:
            self._jump += 1

    def take(self, start: int, size: int) -> np.ndarray:
        chunks = []
        while size:
            completed_passes, within = divmod(start, self._count)
            taken = min(size, self._count - within)
            first = (derive_seed(self._seed, completed_passes) + within * self._jump) % self._count
            chunks.append((first + np.arange(taken) * self._jump) % self._count)
            start, size = start + taken, size - taken
        return np.concatenate(chunks)


@dataclass(frozen=True)
class TrainingStep:
    """One batch for each model. Each is cut when asked for, so many local models need the memory of one."""

    loader: "TrainingLoader"
    number: int

    def batch(self, model: int) -> Batch:
        return self.loader.batch(model, self.number)

    def stacked_batch(self, models: range) -> Batch:
        return self.loader.stacked_batch(models, self.number)


class TrainingLoader:
    """Yields the steps of an epoch. A batch depends only on its model's seed and the step's number."""

    def __init__(
        self,
        windows: Sequence[Windows],
        seeds: Sequence[int],
        batch_size: int,
        split_batches: bool = False,
    ) -> None:
        """With `split_batches` each rank gets its part of every batch."""
        # Gaps are not deducted, or one meter's gaps would change the schedule of another's local model.
        self._epoch = max(len(model.origins) * len(model.group.rows) for model in windows)
        self.batch_size = min(batch_size, self._epoch)
        self._windows = windows
        self._shuffles = [Shuffle(len(model), seed) for model, seed in zip(windows, seeds, strict=True)]
        self._drawn = 0
        self._rank_share = slice(ranks.own(), None, ranks.count()) if split_batches else slice(None)
        if split_batches and self.batch_size < ranks.count():
            raise InputError(
                Message(
                    "{count} processes share each batch. Raise {data.batch_size} to that.",
                    count=ranks.count(),
                )
            )
        values = sum(model.group.rows.shape[1] * model.gatherer.lookback for model in windows)
        self._steps_per_cut = min(max(1, VALUES_PER_CUT // (self.batch_size * values)), MOST_STEPS_PER_CUT)
        self._cuts: dict[int, tuple[int, Batch]] = {}
        self._located: dict[range, tuple[int, list[Tensor]]] = {}

    def __len__(self) -> int:
        return math.ceil(self._epoch / self.batch_size)

    def __iter__(self) -> Iterator[TrainingStep]:
        for _ in range(len(self)):
            self._drawn += 1
            yield TrainingStep(self, self._drawn - 1)

    def batch(self, model: int, number: int) -> Batch:
        """Return a model's batch of a step. Several are cut at once, as a small gather is mostly overhead."""
        within = number % self._steps_per_cut
        first = number - within
        cut_at, cut = self._cuts.pop(model, (None, None))
        if cut is None or cut_at != first:
            positions = self._positions(model, first, self._steps_per_cut).reshape(self._steps_per_cut, -1)
            cut = self._windows[model].cut(positions[:, self._rank_share].ravel()).batch
        if within + 1 < self._steps_per_cut:
            self._cuts[model] = (first, cut)
        size = len(cut.series) // self._steps_per_cut
        return cut[within * size : (within + 1) * size]

    def stacked_batch(self, models: range, number: int) -> Batch:
        """Return the batches of these models, from one gather, with a first dimension for the models."""
        first, size = number - number % STEPS_LOCATED_AT_ONCE, self.batch_size
        if self._located.get(models, (None,))[0] != first:
            positions = {model: self._positions(model, first, STEPS_LOCATED_AT_ONCE) for model in models}
            located = [self._windows[model].locate(positions[model]) for model in models]
            self._located[models] = (first, list(map(torch.stack, zip(*located, strict=True))))
        now = slice((number - first) * size, (number - first + 1) * size)
        rows, origins, series = (indices[:, now].flatten(0, 1) for indices in self._located[models][1])
        batch = self._windows[0].gatherer.batch(rows, origins, series)
        return batch.in_parts(len(models))

    def _positions(self, model: int, first_step: int, steps: int) -> np.ndarray:
        return self._shuffles[model].take(first_step * self.batch_size, steps * self.batch_size)

    def state_dict(self) -> dict[str, int]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._drawn = state["drawn"]


@dataclass(frozen=True)
class ScoringLoader:
    """Yields every window once, model by model. Ranks take the batches in turn, then None if they run out."""

    windows: Sequence[Windows]
    schedule: Schedule
    batch_size: int
    calendar_features: int
    shares_days: bool
    repairer: Repairer | None
    shared: bool = True

    def __len__(self) -> int:
        batches = sum(math.ceil(len(windows) / self.batch_size) for windows in self.windows)
        return math.ceil(batches / ranks.count()) if self.shared else batches

    def __iter__(self) -> Iterator[IndexedBatch | None]:
        every = ((windows, chunk) for windows in self.windows for chunk in windows.in_order(self.batch_size))
        turns = islice(every, ranks.own(), None, ranks.count()) if self.shared else every
        return islice(chain((self._cut(*turn) for turn in turns), repeat(None)), len(self))

    def alone(self) -> "ScoringLoader":
        """Return a loader that gives this process all batches, whatever the ranks."""
        return replace(self, shared=False)

    def unrepaired(self) -> "ScoringLoader":
        """Return a loader of the same windows with the load as the Panel has it."""
        return replace(self, repairer=None)

    def in_any_order(self) -> "ScoringLoader":
        """Return a loader of the same windows, in the order that is fastest for the model."""
        if not (self.shares_days and self.windows):
            return self
        order = self.schedule.by_time_of_day(self.windows[0].gatherer.day)
        return replace(self, windows=[windows.reordered(order) for windows in self.windows])

    def _cut(self, windows: Windows, positions: np.ndarray) -> IndexedBatch:
        indexed = windows.cut(positions)
        timed, covariates = self.schedule.at(indexed.origins), indexed.batch.future_covariates
        # The daily job has no weather beyond its day, so a backtest must not read any there either.
        ends = timed.origins + timed.lengths - timed.cutoffs
        weather = slice(self.calendar_features, None)
        for end in np.unique(ends[ends < covariates.shape[1]]).tolist():
            chosen = torch.from_numpy(ends == end).to(covariates.device)
            covariates[chosen, end:, weather] = covariates[chosen, end - 1 : end, weather]
        if self.shares_days:
            may_overlap = bool((ends >= covariates.shape[1]).all())
            positions_in_series = indexed.gatherer.shared_positions(
                indexed.rows, indexed.origins, may_overlap
            )
            indexed = replace(indexed, batch=replace(indexed.batch, positions=positions_in_series))
        repairs = (
            self.repairer.repair(indexed.batch, indexed.rows, indexed.origins) if self.repairer else None
        )
        return replace(indexed, timed=timed, repairs=repairs).with_regression()
