"""The LightningDataModule: a Panel, split, scaled and grouped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from datamodules.augmentation import Augmentation
from datamodules.batch import Batch, Dimensions, Reach
from datamodules.calendar import CONTEXTUAL_FEATURES
from datamodules.defaults import origins_per_batch
from datamodules.errors import InputError
from datamodules.gather import Gatherer
from datamodules.loaders import ScoringLoader, TrainingLoader, derive_seed
from datamodules.panel import Panel, rows_of, take_rows
from datamodules.preparation import Preparation, learnable
from datamodules.schedule import Schedule, Timing
from datamodules.settings import DataSettings
from datamodules.splits import Part, Split, coprime_stride
from datamodules.windows import Group, LocatedBatch, WindowRule, Windows
from strategies.clustering import load_shapes, nearest

FEWEST_THINNED_ORIGINS = 50


@dataclass(frozen=True)
class Cutting:
    """What a run adds to the data's settings."""

    seed: int
    reach: Callable[[int], Reach]
    """The model's, given the steps per day."""
    wanted: Schedule | None = None
    """The one forecast of `predict`."""


class LoadDataModule(LightningDataModule):
    """Takes completed settings. `datamodules.opening` builds one from a user's."""

    def __init__(
        self, panel: Panel, settings: DataSettings, split: Split, preparation: Preparation, cutting: Cutting
    ) -> None:
        super().__init__()
        self.panel, self.settings, self.split, self.preparation = panel, settings, split, preparation
        self.cutting, self.timing = cutting, Timing.of(settings, panel.grid)
        self.lookback, self.horizon, self.span = settings.window[0], self.timing.horizon, preparation.span
        self.stride, self.batch_size = settings.stride or 1, settings.batch_size or 1
        reach = cutting.reach(panel.grid.steps_per_day)
        self._scoring_batch_size = reach.scoring_batches * self.batch_size
        self.history, recent = reach.steps(self.lookback, bool(preparation.covariates))
        self.wanted = cutting.wanted or self.timing.from_origin(panel.steps)
        known = rows_of(panel.series, preparation.series)
        self.deviation = preparation.scaler.take(known).deviation
        self.naive_error = take_rows(preparation.naive_error, known)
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
        self._gatherer = Gatherer(
            panel,
            preparation,
            lookback=self.history,
            covariate_lookback=recent,
            horizon=self.span,
            calendar_features=settings.calendar_features,
            contextual=reach.contextual_features,
            country=settings.country,
            last_origin=int(self.wanted.origins[0]),
            delay=self.timing.delay_steps,
        )

    def for_member(self, reach: Callable[[int], Reach], batch_size: int) -> "LoadDataModule":
        """The same windows, as another model reads them. Its batches are no larger than it likes."""
        liked = origins_per_batch(batch_size, self.settings, self.panel)
        settings = replace(self.settings, batch_size=min(self.batch_size, liked))
        return LoadDataModule(
            self.panel, settings, self.split, self.preparation, replace(self.cutting, reach=reach)
        )

    def move_to(self, device: torch.device) -> None:
        """Batches are then gathered on the device, if the data fit there."""
        self._gatherer.move_to(device)

    def dimensions(self, model: int) -> Dimensions:
        grouping, calendar = self.preparation.grouping, self.calendar_features
        channels = grouping.channels(model)
        widths = [
            (channels if each.per_series else 1, each.known_ahead) for each in self.preparation.covariates
        ]
        return Dimensions(
            lookback=self.history,
            horizon=self.span,
            steps_per_day=self.panel.grid.steps_per_day,
            series=len(grouping.groups[model]),
            channels=channels,
            calendar_features=calendar,
            past_features=calendar + sum(width for width, _ in widths),
            future_features=calendar + sum(width for width, known_ahead in widths if known_ahead),
        )

    @cached_property
    def training_windows(self) -> list[Windows]:
        """One entry per model."""
        origins = self.split.training_origins(self.lookback, self.span)
        rule = partial(learnable, lookback=self.lookback, horizon=self.span)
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
            load = torch.where(batch.past_mask, batch.past_load, torch.nan)[:, 0].cpu().numpy()
            shapes = load_shapes(
                load, batch.week_slot[:, : self.history].cpu().numpy(), self.panel.grid.steps_per_day
            )
            models = torch.from_numpy(nearest(shapes, grouping.centres))
            for model in models.unique().tolist():
                own = batch[models == model]
                yield model, models == model, replace(own, series=own.series + len(grouping.groups[model]))

    @property
    def seen(self) -> np.ndarray:
        """For each series, whether a model was trained on it."""
        return rows_of(self.panel.series, self.preparation.trained_series) >= 0

    def schedule(self, part: Part, stride: int | None = None) -> Schedule:
        skip = self.lookback if self.settings.lookback_within_part else 0
        return self.timing.within(self.split.steps(part), skip)[:: stride or self.stride]

    def is_holiday(self, steps: range) -> np.ndarray:
        _, slots = self._gatherer.calendar(steps)
        return slots.cpu().numpy() >= self.panel.grid.steps_per_week

    def scoring_loader(self, part: Part) -> ScoringLoader:
        """Built once, as checking a part, scoring it and scoring the rules all need it."""
        if part not in self._scoring_loaders:
            self._scoring_loaders[part] = self.loader_for(self.schedule(part), part)
        loader = self._scoring_loaders[part]
        if not len(loader):
            raise InputError(
                f"The {part} part has no readings to score. Move --data.split, or give more data."
            )
        return loader

    def loader_for(self, schedule: Schedule, part: Part) -> ScoringLoader:
        """Some of a part's forecasts."""
        *trained, others = self.groups
        if part == "validation":
            # Meters that are held out must not steer a choice.
            others = others[
                ~np.isin(others.rows[:, 0], rows_of(self.preparation.held_out, self.panel.series))
            ]
        return self._scoring([*trained, others], schedule)

    def series_loader(self, row: int, schedule: Schedule) -> ScoringLoader:
        return self._scoring([group[(group.rows == row).any(axis=1)] for group in self.groups], schedule)

    def train_dataloader(self) -> TrainingLoader:
        amounts = (self.settings.augment_scale, self.settings.augment_noise, self.settings.augment_mix)
        augmentation = Augmentation(*amounts) if any(amounts) else None
        return TrainingLoader(
            self.training_windows, self.seeds, self.batch_size, augmentation, not self.ranks_share_out_models
        )

    @property
    def ranks_share_out_models(self) -> bool:
        """Otherwise each rank trains every model on a part of each batch."""
        return self.settings.strategy == "local"

    def val_dataloader(self) -> ScoringLoader:
        """The thinned validation windows that steer training."""
        return self.thinned_validation(self.settings.validation_windows)

    def thinned_validation(self, most: int | None) -> ScoringLoader:
        """About this many windows per model."""
        series = max(group.rows.size for group in self._trained_groups())
        return self._thinned(self.schedule("validation"), series, most)

    def calibration_loader(self, fewest: int, most: int) -> ScoringLoader:
        """As many validation windows as are scored, within bounds: a long stride leaves too few."""
        series = int(self.seen.sum())
        scored = len(self.schedule("validation")) * series
        return self._thinned(self.schedule("validation", stride=1), series, min(most, max(fewest, scored)))

    def test_dataloader(self) -> ScoringLoader:
        return self.scoring_loader("test")

    def predict_dataloader(self) -> ScoringLoader:
        def always(observed: np.ndarray, origins: np.ndarray) -> np.ndarray:
            return np.ones((*observed.shape[:-1], len(origins)), dtype=bool)

        return self._scoring(self.groups, self.wanted, always)

    def thin(self, schedule: Schedule, most: float) -> Schedule:
        """To about this many forecasts, which still visit every time of the week."""
        return schedule[:: coprime_stride(len(schedule) / most, self.timing.origins_per_week)]

    def _thinned(self, schedule: Schedule, series: int, most: int | None) -> ScoringLoader:
        if not most:
            return self._scoring(self._trained_groups(), schedule)
        # A large fleet is thinned by meters too, or a few origins would have to stand for the whole part.
        origins = max(most / series, FEWEST_THINNED_ORIGINS)
        every = max(1, int(series * min(origins, len(schedule)) / most))
        groups = [group[::every] for group in self._trained_groups()]
        return self._scoring(groups, self.thin(schedule, origins if every > 1 else most / series))

    def _trained_groups(self) -> list[Group]:
        return self.groups[: len(self.preparation.grouping.groups)]

    def _scoring(
        self, groups: list[Group], schedule: Schedule, rule: WindowRule | None = None
    ) -> ScoringLoader:
        windows = [
            Windows(
                self._gatherer, self.panel.observed, group, schedule.cutoffs, rule or schedule.has_readings
            )
            for group in groups
            if group.rows.size
        ]
        return ScoringLoader(windows, schedule, self._scoring_batch_size, self.calendar_features)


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
