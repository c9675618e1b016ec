"""A Panel that is split, scaled and grouped for one model, and the loaders of its windows."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.datamodules.covariates.temperature import air_temperatures
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import Panel, rows_of, take_rows
from metercast.datamodules.panel.scaling import without_outgrown
from metercast.datamodules.preparation.defaults import origins_per_batch
from metercast.datamodules.preparation.preparation import Preparation, TrainedOn, learnable
from metercast.datamodules.preparation.schedule import Schedule, Timing
from metercast.datamodules.preparation.splits import Part, Split, even_sample
from metercast.datamodules.windows.gather import Gatherer
from metercast.datamodules.windows.loaders import ScoringLoader, TrainingLoader
from metercast.datamodules.windows.regression.design import Inputs
from metercast.datamodules.windows.regression.long_memory import LongMemory
from metercast.datamodules.windows.repairing import Repairer
from metercast.datamodules.windows.windows import Group, WindowRule, Windows

FEWEST_THINNED_ORIGINS = 50


class WindowedData:
    """The windows of one model's data. `opening` builds them for training, scoring or a forecast."""

    first_step = 0
    """Where a new training loader starts in the endless order of batches."""

    def __init__(
        self,
        panel: Panel,
        split: Split,
        trained_on: TrainedOn,
        spec: InputSpec,
        wanted: Schedule | None = None,
        as_read: np.ndarray | None = None,
    ) -> None:
        """The settings of `trained_on` are complete, and `wanted` is the one forecast of `predict`.

        `as_read` is the Panel's load before screening masked its faults.
        """
        settings, preparation = trained_on.settings, trained_on.preparation
        self.panel, self.split, self.trained_on, self.spec = panel, split, trained_on, spec
        self.settings, self.preparation, self.timing = settings, preparation, Timing.of(settings, panel.grid)
        self.lookback, self.horizon = settings.window[0], self.timing.horizon
        self.span = max(preparation.span, self.timing.span)
        self.stride, self.batch_size = settings.stride or 1, settings.batch_size or 1
        self.history, recent = spec.steps(self.lookback, bool(preparation.covariates))
        self.wanted = wanted or self.timing.from_origin(panel.steps)
        self.trained_rows = known = rows_of(panel.series, preparation.series)
        self.deviation = preparation.scaler.take(known).deviation
        self.naive_error = take_rows(preparation.naive_error, known)
        self.groups = _assign_rows(panel, preparation)
        self.as_read = panel.load if as_read is None else as_read
        self.repairer = (
            Repairer.of(panel, self.as_read, preparation, spec.wants_repairs) if settings.screen else None
        )
        self._scoring_loaders: dict[Part, ScoringLoader] = {}
        self._deviations: dict[Part, np.ndarray] = {}
        self.calendar_features = self.dimensions(0).calendar_features
        self._gatherer = Gatherer(
            panel,
            preparation,
            lookback=self.history,
            covariate_lookback=recent,
            horizon=self.span,
            calendar_features=settings.calendar_features,
            contextual=spec.contextual_features,
            country=settings.country,
            calendar_version=settings.calendar_version,
            last_origin=int(self.wanted.origins[0]),
            delay=self.timing.delay_steps,
            long_memory=self._long_memory() if spec.long_memory else None,
        )

    def _long_memory(self) -> LongMemory:
        scales = self.preparation.covariates
        known = {scale.name for scale in scales}
        covariates = [covariate for covariate in self.panel.covariates if covariate.name in known]
        temperatures = list(air_temperatures(scales, self.spec.temperature or ()))
        inputs = Inputs.of(covariates, temperatures, self.timing.delay_steps)
        return LongMemory(self.panel, self.settings, inputs, self.span)

    def for_member(self, spec: InputSpec) -> "WindowedData":
        """Return the same windows as another model reads them, in batches no larger than it likes."""
        liked = origins_per_batch(spec.batch_size, self.settings, self.panel)
        settings = replace(self.settings, batch_size=min(self.batch_size, liked))
        trained_on = replace(self.trained_on, settings=settings)
        return WindowedData(self.panel, self.split, trained_on, spec, as_read=self.as_read)

    def of_rows(self, rows: np.ndarray, load: np.ndarray, as_unseen: bool = False) -> "WindowedData":
        """Return data with another load, and with the covariates of these rows."""
        panel, covariates = self.panel, tuple(covariate.for_rows(rows) for covariate in self.panel.covariates)
        names = (f"\0{number}" if as_unseen else panel.series[row] for number, row in enumerate(rows))
        panel = replace(panel, load=load, series=tuple(names), covariates=covariates)
        other = WindowedData(panel, self.split, self.trained_on, self.spec, self.wanted)
        other.move_to(self._gatherer.device)
        return other

    def load_sums(self, membership: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return [groups, steps]: the sums of the filled load, and where any of their meters was read."""
        return self._gatherer.sums(membership, self.panel.steps)

    def rules(self, schedule: Schedule) -> dict[str, Tensor]:
        """Repeat the last `day`, the last `week` and the `mean` of its days: [origins, meters, horizon]."""
        rows = torch.arange(len(self.panel.series)).expand(len(schedule), -1)
        cutoffs, day = torch.from_numpy(schedule.cutoffs), self.panel.grid.steps_per_day
        lags = {"day": (day, 1), "week": (7 * day, 1), "mean": (day, 7)}
        return {name: schedule.trim(self._gatherer.repeat(rows, cutoffs, *lag)) for name, lag in lags.items()}

    def floors(self) -> np.ndarray:
        """Return the least load that each meter's wanted forecast can have."""
        rows = torch.arange(len(self.panel.series))[None]
        return self._gatherer.floor(rows, torch.from_numpy(self.wanted.cutoffs))[0].numpy()

    @cached_property
    def first_readings(self) -> np.ndarray:
        return np.asarray(self.panel.observed.argmax(axis=1))

    def deviation_in(self, part: Part) -> np.ndarray:
        """Return the scale of each meter's scaled scores, or NaN for one that they leave out."""
        if part not in self._deviations:
            steps = self.split.steps(part)
            load = self.panel.load[:, steps.start : steps.stop]
            self._deviations[part] = without_outgrown(self.deviation, load, self.panel.grid.steps_per_day)
        return self._deviations[part]

    def deviation_for(self, schedule: Schedule) -> np.ndarray:
        is_test = len(schedule) and schedule.origins[0] >= self.split.test_start
        return self.deviation_in("test" if is_test else "validation")

    def move_to(self, device: torch.device) -> None:
        """Gather batches on this device from now on, if the data fit there."""
        self._gatherer.move_to(device)

    def dimensions(self, model: int) -> Dimensions:
        return self.trained_on.dimensions(model, self.spec)

    @cached_property
    def training_windows(self) -> list[Windows]:
        """The training windows of each model."""
        origins = self.split.training_origins(self.lookback, self.span)
        rule = partial(learnable, lookback=self.lookback, horizon=self.span)
        span = self.split.steps("training")
        observed, groups = self.panel.observed, self._trained_groups()
        return [Windows(self._gatherer, observed, group, origins, rule, span) for group in groups]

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
        """Return the loader of a whole part. It is built once, as the model and the rules all need it."""
        if part not in self._scoring_loaders:
            self._scoring_loaders[part] = self.loader_for(self.schedule(part), part)
        loader = self._scoring_loaders[part]
        if not len(loader):
            text = "The {part} part has no readings to score. Move {data.split}, or give more data."
            raise InputError(Message(text, part=part))
        return loader

    def loader_for(self, schedule: Schedule, part: Part) -> ScoringLoader:
        """Return the loader of some of a part's forecasts."""
        *trained, others = self.groups
        return self._scoring(
            [*trained, others[~np.isin(others.rows[:, 0], self.left_out_of(part))]], schedule
        )

    def left_out_of(self, part: Part) -> np.ndarray:
        """Return the rows that a part does not score: meters that are held out must not steer a choice."""
        rows = rows_of(self.preparation.held_out if part == "validation" else (), self.panel.series)
        return rows[rows >= 0]

    def series_loader(self, row: int, schedule: Schedule) -> ScoringLoader:
        return self._scoring([group[(group.rows == row).any(axis=1)] for group in self.groups], schedule)

    def train_dataloader(self) -> TrainingLoader:
        seeds, split_batches = self.trained_on.seeds, not self.ranks_share_out_models
        loader = TrainingLoader(self.training_windows, seeds, self.batch_size, split_batches=split_batches)
        loader.load_state_dict({"drawn": self.first_step})
        return loader

    @property
    def ranks_share_out_models(self) -> bool:
        """Whether each rank trains some of the models, or else all of them on a part of each batch."""
        return self.settings.strategy == "local"

    def val_dataloader(self) -> ScoringLoader:
        """Return the thinned validation windows that steer training."""
        most = self.settings.validation_windows
        return self.thinned_validation(most and math.ceil(most * self.spec.validation_share))

    def thinned_validation(self, most: int | None) -> ScoringLoader:
        """Return about this many validation windows per model."""
        series = max(group.rows.size for group in self._trained_groups())
        return self._thinned(self.schedule("validation"), series, most)

    def calibration_loader(self, fewest: int, most: int) -> ScoringLoader:
        """Return as many validation windows as are scored, within bounds: a long stride leaves too few."""
        series = int(self.seen.sum())
        scored = len(self.schedule("validation")) * series
        return self._thinned(self.schedule("validation", stride=1), series, min(most, max(fewest, scored)))

    def predict_dataloader(self) -> ScoringLoader:
        return self.every_window(self.wanted)

    def every_window(self, schedule: Schedule) -> ScoringLoader:
        """Return a loader of each meter at each origin, with or without readings."""

        def always(observed: np.ndarray, origins: np.ndarray) -> np.ndarray:
            return np.ones((*observed.shape[:-1], len(origins)), dtype=bool)

        return self._scoring(self.groups, schedule, always)

    def thin(self, schedule: Schedule, most: float) -> Schedule:
        """Thin a schedule to this many forecasts, spread evenly over its period and the times of day."""
        return schedule[even_sample(len(schedule), most, self.timing.origins_per_week // 7)]

    def _thinned(self, schedule: Schedule, series: int, most: int | None) -> ScoringLoader:
        if not most:
            return self._scoring(self._trained_groups(), schedule)
        # A large fleet is thinned by meters too, or a few origins would have to stand for the whole part.
        schedule = self.thin(schedule, max(most / series, min(most, FEWEST_THINNED_ORIGINS)))
        rows = most / max(1, len(schedule))
        groups = [group[even_sample(len(group.rows), rows)] for group in self._trained_groups()]
        return self._scoring(groups, schedule)

    def _trained_groups(self) -> list[Group]:
        return self.groups[: len(self.preparation.grouping.groups)]

    def _scoring(
        self, groups: list[Group], schedule: Schedule, rule: WindowRule | None = None
    ) -> ScoringLoader:
        observed, rule = self.panel.observed, rule or schedule.has_readings
        filled = [group for group in groups if group.rows.size]
        windows = [Windows(self._gatherer, observed, group, schedule.cutoffs, rule) for group in filled]
        batch_size = math.ceil(self.spec.scoring_batches * self.batch_size)
        return ScoringLoader(
            windows, schedule, batch_size, self.calendar_features, self.spec.shares_days, self.repairer
        )


def _assign_rows(panel: Panel, preparation: Preparation) -> list[Group]:
    """Return a group per model with the series that it was trained on, then one with all other series."""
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
