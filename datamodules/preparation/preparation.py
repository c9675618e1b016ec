"""What is learned from the training data outside the networks. Checkpoints store it."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.datamodules.covariates.copies import SideFileCopy
from metercast.datamodules.covariates.scale import CovariateScale
from metercast.datamodules.covariates.temperature import air_temperatures, fit_scales
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Text
from metercast.datamodules.panel.calendar import CONTEXTUAL_FEATURES, build_calendar
from metercast.datamodules.panel.gaps import any_within
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of
from metercast.datamodules.panel.quantities import WEATHER_UNITS, convert
from metercast.datamodules.panel.scaling import (
    STRAY_SHARE,
    Scaler,
    first_negatives,
    naive_error,
    typical_size,
)
from metercast.datamodules.panel.timegrid import DAY, TimeGrid, describe_duration
from metercast.datamodules.plain import to_plain
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import SeenPeriod, Split
from metercast.datamodules.settings import DataSettings
from metercast.strategies.clustering import load_shapes
from metercast.strategies.folds import assign_folds
from metercast.strategies.grouping import Grouping, group_series

METERS_SIZED = 200
NOT_RECORDED = ""
"""Stands for the stated unit of a checkpoint from before format version 3."""


@dataclass(frozen=True)
class Preparation:
    series: tuple[str, ...]
    scaler: Scaler
    grouping: Grouping
    """The groups of the series that could be trained on, by their position in `series`."""
    covariates: tuple[CovariateScale, ...]
    resolution: pd.Timedelta
    timezone: str | None
    unit: str | None
    validation_start: str
    test_start: str
    holidays: Mapping[str, str]
    input_scaler: Scaler
    """The networks' scaler, fitted on what they were trained on. `scaler` is that of the scores."""
    pooled: bool
    """Whether `input_scaler` has one row for all series."""
    held_out: tuple[str, ...]
    start: str | None
    middle_year: float
    span: int
    """The steps that the networks forecast: the horizon, and any that lie between it and the last reading."""
    naive_error: np.ndarray
    """Each series' error in the training part if the day before is its forecast. It scales MASE."""
    groups: Mapping[str, tuple[str, ...]]
    stated_unit: str | None
    """The unit that the training files stated."""
    typical_sizes: dict[str, float]
    """The typical size of some meters' readings, by which a change of unit is noticed."""
    side_files: SideFileCopy
    exporters: tuple[str, ...]
    """The meters that were negative in the training part."""
    ancestors: tuple[SeenPeriod, ...] = ()
    plan: Mapping[str, Any] | None = None
    """The ReadPlan of the training files, as plain data."""

    @classmethod
    def fit(cls, panel: Panel, split: Split, settings: DataSettings, trains: bool = True) -> "Preparation":
        """Unless a model `trains`, a meter needs no whole window."""
        lookback, horizon = settings.window[0], Timing.of(settings, panel.grid).span
        span = split.steps("training")
        used = panel.load[:, span.start : span.stop]
        scaler = Scaler.fit(panel.load[:, : span.stop], STRAY_SHARE)
        input_scaler = Scaler.fit(used, STRAY_SHARE) if span.start else scaler
        origins = split.training_origins(lookback, horizon)
        trainable = ~np.isnan(input_scaler.deviation)
        for chunk in row_chunks(*panel.load.shape) if trains else ():
            trainable[chunk] &= learnable(panel.observed[chunk], origins, lookback, horizon).any(axis=1)
        if not trainable.any() and not panel.is_piece:
            verb = "trained" if trains else "forecast"
            raise InputError(
                f"No meter can be {verb}: before {panel.grid.label(span.stop)}, "
                f"each is constant, empty or too short ({list_names(panel.series, 10)}). "
                + Message("Check the file with {command.inspect}")
                + (Message(", or move {data.split}.") if trains else ".")
            )
        held_out = _held_out(panel.series, np.flatnonzero(trainable), settings)
        rows = np.setdiff1d(np.flatnonzero(trainable), held_out)
        pooled = settings.scaler == "pooled" and settings.strategy != "local"
        every = np.arange(len(panel.series))
        per_series = input_scaler.take(np.where(np.isin(every, held_out), -1, every))
        return cls(
            series=panel.series,
            scaler=scaler,
            grouping=_group(panel, span, rows, settings),
            covariates=fit_scales(panel.covariates, span, panel.grid),
            resolution=panel.grid.resolution,
            timezone=panel.grid.timezone,
            unit=panel.unit,
            validation_start=panel.grid.label(split.validation_start),
            test_start=panel.grid.label(split.test_start),
            holidays=panel.holidays,
            input_scaler=Scaler.pooled(used, rows) if pooled else per_series,
            pooled=pooled,
            held_out=tuple(panel.series[row] for row in held_out),
            start=panel.grid.label(span.start),
            middle_year=float(np.mean(panel.grid.clock(np.array([span.start, span.stop - 1])).year)),
            span=horizon,
            naive_error=naive_error(panel.load[:, : span.stop], panel.grid.steps_per_day),
            groups=panel.groups,
            stated_unit=panel.stated_unit,
            typical_sizes={panel.series[row]: typical_size(used[row]) for row in rows[:METERS_SIZED]},
            side_files=SideFileCopy.of(panel, settings, lookback + horizon + panel.grid.steps_per_week),
            exporters=tuple(compress(panel.series, first_negatives(panel.load) < span.stop)),
            plan=panel.plan,
        )

    def input_scaler_for(self, series: tuple[str, ...]) -> Scaler:
        """Return the networks' scaler of these series, with NaN for one that its own lookback scales."""
        rows = np.zeros(len(series), int) if self.pooled else rows_of(series, self.series)
        return self.input_scaler.take(rows)

    @property
    def trained_series(self) -> tuple[str, ...]:
        return tuple(self.series[row] for row in np.concatenate(self.grouping.groups))

    @property
    def is_refitted(self) -> bool:
        return self.validation_start == self.test_start

    @property
    def seen(self) -> tuple[SeenPeriod, ...]:
        return (*self.ancestors, SeenPeriod(self.trained_series, self.start, self.test_start))

    def check_same_training(self, other: "Preparation") -> None:
        """Refuse to resume a training that was prepared on other data."""
        same_parts = (self.validation_start, self.test_start) == (other.validation_start, other.test_start)
        same_means = np.array_equal(self.scaler.mean, other.scaler.mean, equal_nan=True)
        if not (self.series == other.series and same_parts and same_means):
            raise InputError(
                "The data differ from those of the interrupted run. Restore them, or start a new run."
            )

    def check_matches(self, panel: Panel) -> None:
        """Refuse data that the model would misread."""
        if panel.grid.resolution != self.resolution:
            wanted = describe_duration(self.resolution)
            remedy: Text = Message("Add {data.unit}, which tells whether to sum or to average them.")
            if self.resolution % panel.grid.resolution:
                remedy = "Train a model on these data."
            raise InputError(
                f"The data have steps of {describe_duration(panel.grid.resolution)}, but the model was "
                f"trained on {wanted}. " + remedy
            )
        if panel.unit and self.unit and panel.unit.lower() != self.unit.lower():
            raise InputError(
                f"The data are in {panel.unit}, but the model was trained on {self.unit}. "
                f"Convert them to {self.unit}."
            )
        kind_of = attrgetter("name", "known_ahead", "per_series")
        present = set(map(kind_of, panel.covariates))
        if missing := [scale.name for scale in self.covariates if kind_of(scale) not in present]:
            raise InputError(
                f"The model needs the covariates {list_names(missing)}, given as in training. "
                + Message("Check {data.covariates}, {data.past_covariates} and {data.future_covariates}.")
            )

    def scaled_covariates(self, panel: Panel) -> list[tuple[Covariate, Scaler]]:
        """Return the model's covariates in its own order, each with a scaler for the Panel's rows."""
        found = {covariate.name: covariate for covariate in panel.covariates}
        return [(found[scale.name], self.covariate_scaler(scale, panel.series)) for scale in self.covariates]

    def covariate_scaler(self, scale: CovariateScale, series: Sequence[str | None]) -> Scaler:
        """Return a covariate's scaler for these series. The average stands in for an unknown one."""
        if not scale.per_series:
            return scale.scaler
        rows = rows_of(series, self.series)
        with_unseen = scale.scaler.take(np.append(np.arange(len(self.series)), -1)).completed()
        return with_unseen.take(np.where(rows < 0, len(self.series), rows))

    def to_plain(self) -> Any:
        """Return the Preparation as tensors and plain values, which load with `weights_only=True`."""
        centres = None if self.grouping.centres is None else self.grouping.centres.tolist()
        groups = [rows.tolist() for rows in self.grouping.groups]
        grouping = {**vars(self.grouping), "groups": groups, "centres": centres}
        return to_plain({**vars(self), "grouping": grouping})


def learnable(observed: np.ndarray, origins: np.ndarray, lookback: int, horizon: int) -> np.ndarray:
    """Tell for each origin whether there is a reading both in its lookback and in its horizon."""
    return any_within(observed, origins, -lookback, 0) & any_within(observed, origins, 0, horizon)


def _held_out(series: tuple[str, ...], trainable: np.ndarray, settings: DataSettings) -> np.ndarray:
    if not settings.folds:
        return trainable[:0]
    if settings.fold is None:
        raise InputError(Message("Choose one of the {folds} folds with {data.fold}.", folds=settings.folds))
    if settings.folds > len(trainable):
        raise InputError(
            Message("{data.folds}")
            + f" is {settings.folds}, but only {len(trainable)} meters can be trained. Lower it."
        )
    return trainable[assign_folds([series[row] for row in trainable], settings.folds) == settings.fold]


def _group(panel: Panel, span: range, rows: np.ndarray, settings: DataSettings) -> Grouping:
    if settings.strategy != "clustered":
        return group_series(settings.strategy, rows)
    if (settings.clusters or 0) > len(rows):
        raise InputError(
            Message("{data.clusters}")
            + f" is {settings.clusters}, but only {len(rows)} meters are trained. Lower it."
        )
    steps = np.arange(span.start, span.stop)
    calendar = build_calendar(panel.grid, steps, settings.country, panel.holidays, settings.calendar_version)
    load = panel.load[rows, span.start : span.stop]
    shapes = load_shapes(load, calendar.week_slot, panel.grid.steps_per_day)
    return group_series("clustered", rows, shapes, settings.clusters)


@dataclass(frozen=True)
class TrainedOn:
    """All that a model's networks are built for, and all that they need to forecast other data."""

    settings: DataSettings
    preparation: Preparation
    seed: int

    @cached_property
    def seeds(self) -> list[int]:
        """A seed per model, from its meters' names, so that a local model does not depend on the others."""
        series, groups = self.preparation.series, self.preparation.grouping.groups
        return [derive_seed(self.seed, [series[row] for row in members]) for members in groups]

    @property
    def steps_per_day(self) -> int:
        return int(DAY // self.preparation.resolution)

    @property
    def horizon(self) -> int:
        """The steps of the longest forecast."""
        grid = TimeGrid(pd.Timestamp(0), self.preparation.resolution, self.preparation.timezone)
        return Timing.of(self.settings, grid).horizon

    def dimensions(self, model: int, spec: InputSpec) -> Dimensions:
        grouping, covariates = self.preparation.grouping, self.preparation.covariates
        calendar = CONTEXTUAL_FEATURES if spec.contextual_features else self.settings.calendar_features
        channels = grouping.channels(model)
        widths = [(channels if scale.per_series else 1, scale.known_ahead) for scale in covariates]
        return Dimensions(
            lookback=spec.steps(self.settings.window[0], bool(covariates))[0],
            horizon=self.preparation.span,
            steps_per_day=self.steps_per_day,
            series=len(grouping.groups[model]),
            channels=channels,
            calendar_features=calendar,
            past_features=calendar + sum(width for width, _ in widths),
            future_features=calendar + sum(width for width, known_ahead in widths if known_ahead),
            celsius=None if spec.temperature is None else self._celsius(model, spec.temperature),
        )

    def _celsius(self, model: int, named: Sequence[str]) -> Tensor | None:
        """The columns are in the Gatherer's order: the calendar, the shared, and those of each channel."""
        preparation, channels = self.preparation, self.preparation.grouping.channels(model)
        if not (units := air_temperatures(preparation.covariates, named)):
            return None
        names = [*(preparation.series[row] for row in preparation.grouping.groups[model]), None]
        ahead = [scale for scale in preparation.covariates if scale.known_ahead]
        shared, own = (
            [scale for scale in ahead if scale.per_series == per_series] for per_series in (False, True)
        )
        first, rows = self.settings.calendar_features, np.arange(len(names))
        table = np.zeros((len(names), first + len(shared) + channels * len(own) + 1), np.float32)
        for at, scale in enumerate(shared + own):
            if scale.name in units:
                scaler, unit = preparation.covariate_scaler(scale, names), units[scale.name]
                columns = first + at + scale.per_series * len(own) * (rows % channels)
                table[rows, columns] = np.nan_to_num(scaler.deviation) * WEATHER_UNITS[unit].size
                table[:, -1] += np.nan_to_num(convert(scaler.mean, unit, "°C"))
        return torch.from_numpy(table / len(units))


def derive_seed(*keys: object) -> int:
    """Return a seed that depends on these keys and on nothing that was drawn before."""
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())
