"""The LightningDataModule: a Panel, split, scaled and grouped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from datamodules.augmentation import Augmentation
from datamodules.batch import Batch, Dimensions, Reach
from datamodules.calendar import CONTEXTUAL_FEATURES
from datamodules.errors import InputError
from datamodules.gather import Gatherer
from datamodules.loaders import ScoringLoader, TrainingLoader, derive_seed
from datamodules.panel import Panel, rows_of
from datamodules.preparation import Preparation, learnable
from datamodules.settings import DataSettings
from datamodules.splits import Part, Split, coprime_stride
from datamodules.window_index import any_within
from datamodules.windows import Group, LocatedBatch, WindowRule, Windows
from strategies.clustering import load_shapes, nearest


@dataclass(frozen=True)
class Cutting:
    """What a run adds to the data's settings."""

    seed: int
    reach: Callable[[int], Reach]
    """The model's, given the steps per day."""
    origin: int | None = None
    """Where `predict` starts."""


class LoadDataModule(LightningDataModule):
    """Takes completed settings. `datamodules.opening` builds one from a user's."""

    def __init__(
        self, panel: Panel, settings: DataSettings, split: Split, preparation: Preparation, cutting: Cutting
    ) -> None:
        super().__init__()
        self.panel, self.settings, self.split, self.preparation = panel, settings, split, preparation
        self.lookback, self.horizon = settings.window
        self.stride, self.batch_size = settings.stride or 1, settings.batch_size or 1
        reach = cutting.reach(panel.grid.steps_per_day)
        self._scoring_batch_size = reach.scoring_batches * self.batch_size
        self.history = max(self.lookback, reach.load)
        self.origin = panel.steps if cutting.origin is None else cutting.origin
        self.deviation = preparation.scaler.take(rows_of(panel.series, preparation.series)).deviation
        self.groups = _assign_rows(panel, preparation)
        # By name, so that a local model does not depend on which other meters there are.
        self.seeds = [
            derive_seed(cutting.seed, [preparation.series[row] for row in members])
            for members in preparation.grouping.groups
        ]
        self._scoring_loaders: dict[Part, ScoringLoader] = {}
        self.calendar_features = (
            CONTEXTUAL_FEATURES if reach.contextual_features else settings.calendar_features
        )
        recent = reach.covariates or (None if preparation.covariates else reach.calendar) or self.history
        self._gatherer = Gatherer(
            panel,
            preparation,
            lookback=self.history,
            covariate_lookback=min(self.history, recent),
            horizon=self.horizon,
            calendar_features=settings.calendar_features,
            contextual=reach.contextual_features,
            country=settings.country,
            last_origin=self.origin,
        )

    def dimensions(self, model: int) -> Dimensions:
        grouping, calendar = self.preparation.grouping, self.calendar_features
        channels = grouping.channels(model)
        widths = [
            (channels if each.per_series else 1, each.known_ahead) for each in self.preparation.covariates
        ]
        return Dimensions(
            lookback=self.history,
            horizon=self.horizon,
            steps_per_day=self.panel.grid.steps_per_day,
            series=len(grouping.groups[model]),
            channels=channels,
            calendar_features=calendar,
            past_features=calendar + sum(width for width, _ in widths),
            future_features=calendar + sum(width for width, known_ahead in widths if known_ahead),
        )

    def training_windows(self) -> list[Windows]:
        """One entry per model."""
        origins = self.split.origins("training", self.horizon, skip=self.lookback)
        rule = partial(learnable, lookback=self.lookback, horizon=self.horizon)
        span = self.split.steps("training")
        return [
            Windows(self._gatherer, self.panel.observed, group, origins, rule, span)
            for group in self._trained_groups()
        ]

    def share_out(self, located: LocatedBatch) -> Iterator[tuple[int, slice | Tensor, Batch]]:
        """Each model with the windows that it serves. An unseen series goes by the shape of its lookback."""
        grouping, batch = self.preparation.grouping, located.batch
        if located.model is not None:
            yield located.model, slice(None), batch
        elif grouping.centres is not None:
            load = torch.where(batch.past_mask, batch.past_load, torch.nan)[:, 0].numpy()
            shapes = load_shapes(
                load, batch.week_slot[:, : self.history].numpy(), self.panel.grid.steps_per_day
            )
            models = torch.from_numpy(nearest(shapes, grouping.centres))
            for model in models.unique().tolist():
                own = batch[models == model]
                yield model, models == model, replace(own, series=own.series + len(grouping.groups[model]))

    @property
    def seen(self) -> np.ndarray:
        """For each series, whether a model was trained on it."""
        return rows_of(self.panel.series, self.preparation.trained_series) >= 0

    def scoring_loader(self, part: Part) -> ScoringLoader:
        """Built once, as checking a part, scoring it and scoring the rules all need it."""
        if part not in self._scoring_loaders:
            *trained, others = self.groups
            if part == "validation":
                # Meters that are held out must not steer a choice.
                kept = ~np.isin(others.rows[:, 0], rows_of(self.preparation.held_out, self.panel.series))
                others = replace(others, rows=others.rows[kept], series=others.series[kept])
            self._scoring_loaders[part] = self._scoring([*trained, others], self._scored_origins(part))
        loader = self._scoring_loaders[part]
        if not len(loader):
            raise InputError(
                f"The {part} part has no readings to score. Move --data.split, or give more data."
            )
        return loader

    def train_dataloader(self) -> TrainingLoader:
        amounts = (self.settings.augment_scale, self.settings.augment_noise, self.settings.augment_mix)
        augmentation = Augmentation(*amounts) if any(amounts) else None
        return TrainingLoader(self.training_windows(), self.seeds, self.batch_size, augmentation)

    def val_dataloader(self) -> ScoringLoader:
        """The thinned validation windows that steer training."""
        return self.thinned_validation(self.settings.validation_windows)

    def thinned_validation(self, most: int | None) -> ScoringLoader:
        """About this many windows per model."""
        series = max(group.rows.size for group in self._trained_groups())
        return self._thinned(self._scored_origins("validation"), series, most)

    def calibration_loader(self, fewest: int, most: int) -> ScoringLoader:
        """As many validation windows as are scored, within bounds: a long stride leaves too few."""
        scored, series = self._scored_origins("validation"), int(self.seen.sum())
        return self._thinned(
            range(scored.start, scored.stop), series, min(most, max(fewest, len(scored) * series))
        )

    def test_dataloader(self) -> ScoringLoader:
        return self.scoring_loader("test")

    def predict_dataloader(self) -> ScoringLoader:
        def always(observed: np.ndarray, origins: range) -> np.ndarray:
            return np.ones((len(observed), len(origins)), dtype=bool)

        return self._scoring(self.groups, range(self.origin, self.origin + 1), always)

    def _thinned(self, origins: range, series: int, most: int | None) -> ScoringLoader:
        stride = coprime_stride(len(origins) * series / most, self.panel.grid.steps_per_week) if most else 1
        return self._scoring(self._trained_groups(), origins[::stride])

    def _trained_groups(self) -> list[Group]:
        return self.groups[: len(self.preparation.grouping.groups)]

    def _scored_origins(self, part: Part) -> range:
        skip = self.lookback if self.settings.lookback_within_part else 0
        return self.split.origins(part, self.horizon, skip, self.stride)

    def _scoring(self, groups: list[Group], origins: range, rule: WindowRule | None = None) -> ScoringLoader:
        rule = rule or partial(any_within, start=0, stop=self.horizon)
        windows = [
            Windows(self._gatherer, self.panel.observed, group, origins, rule)
            for group in groups
            if group.rows.size
        ]
        return ScoringLoader(windows, origins, self._scoring_batch_size)


def _assign_rows(panel: Panel, preparation: Preparation) -> list[Group]:
    """A group per model with the series that it was trained on, then one with all other series."""
    grouping = preparation.grouping
    panel_rows = rows_of(preparation.series, panel.series)
    others = np.ones(len(panel.series), dtype=bool)
    groups = []
    for model, members in enumerate(grouping.groups):
        present = np.flatnonzero(panel_rows[members] >= 0)
        rows = panel_rows[members[present]]
        others[rows] = False
        groups.append(Group(model, grouping.rows(rows), grouping.rows(present)))
    rows = np.flatnonzero(others)[:, None]
    unseen = 0 if grouping.unseen_group is None else len(grouping.groups[grouping.unseen_group])
    return [*groups, Group(grouping.unseen_group, rows, np.full_like(rows, unseen))]
