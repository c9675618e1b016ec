"""What is learned from the training data outside the networks. Checkpoints store it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from datamodules.calendar import build_calendar
from datamodules.chunks import row_chunks
from datamodules.errors import InputError, list_names
from datamodules.lineage import SeenPeriod
from datamodules.panel import Covariate, Panel, rows_of, take_steps
from datamodules.scaling import Scaler, naive_error, typical_size
from datamodules.schedule import Timing
from datamodules.settings import DataSettings
from datamodules.splits import Split
from datamodules.timegrid import describe_duration
from datamodules.window_index import any_within
from strategies.clustering import load_shapes
from strategies.folds import assign_folds
from strategies.grouping import Grouping, group_series

METERS_SIZED = 200
NOT_RECORDED = ""
"""As the stated unit of a checkpoint from before format version 3."""


@dataclass(frozen=True)
class CovariateScale:
    name: str
    known_ahead: bool
    per_series: bool
    scaler: Scaler


@dataclass(frozen=True)
class Preparation:
    series: tuple[str, ...]
    scaler: Scaler
    grouping: Grouping
    """Of the series that could be trained on, by their position in `series`."""
    covariates: tuple[CovariateScale, ...]
    resolution: pd.Timedelta
    timezone: str | None
    unit: str | None
    validation_start: str
    test_start: str
    holidays: tuple[str, ...]
    input_scaler: Scaler
    """For the networks, from what they were trained on. `scaler` is for the scores."""
    pooled: bool
    """Whether it is one row for all series."""
    held_out: tuple[str, ...]
    start: str | None
    middle_year: float
    span: int
    """The steps that the networks forecast: the horizon, and any that lie between it and the last reading."""
    naive_error: np.ndarray
    """Per series, that of the same time a day before in the training part. It scales MASE."""
    groups: Mapping[str, tuple[str, ...]]
    stated_unit: str | None
    """What the training files said."""
    typical_sizes: dict[str, float]
    """Of some meters' readings, to notice a change of unit by."""
    ancestors: tuple[SeenPeriod, ...] = ()

    @classmethod
    def fit(cls, panel: Panel, split: Split, settings: DataSettings) -> "Preparation":
        lookback, horizon = settings.window[0], Timing.of(settings, panel.grid).span
        span = split.steps("training")
        used = panel.load[:, span.start : span.stop]
        scaler = Scaler.fit(panel.load[:, : span.stop])
        input_scaler = Scaler.fit(used) if span.start else scaler
        origins = split.training_origins(lookback, horizon)
        trainable = ~np.isnan(input_scaler.deviation)
        for chunk in row_chunks(*panel.load.shape):
            trainable[chunk] &= learnable(panel.observed[chunk], origins, lookback, horizon).any(axis=1)
        if not trainable.any():
            raise InputError(
                f"No meter can be trained: before {panel.grid.label(span.stop)}, each is constant, empty "
                f"or too short ({list_names(panel.series, 10)}). Check the file with `metercast inspect`, "
                "or move --data.split."
            )
        held_out = _held_out(panel.series, np.flatnonzero(trainable), settings)
        rows = np.setdiff1d(np.flatnonzero(trainable), held_out)
        pooled = settings.scaler == "pooled" and settings.strategy != "local"
        every = np.arange(len(panel.series))
        return cls(
            series=panel.series,
            scaler=scaler,
            grouping=_group(panel, span, rows, settings),
            covariates=tuple(
                CovariateScale(
                    each.name,
                    each.known_ahead,
                    each.per_series,
                    Scaler.fit(take_steps(each.values, span.start, span.stop)),
                )
                for each in panel.covariates
            ),
            resolution=panel.grid.resolution,
            timezone=panel.grid.timezone,
            unit=panel.unit,
            validation_start=panel.grid.label(split.validation_start),
            test_start=panel.grid.label(split.test_start),
            holidays=panel.holidays,
            input_scaler=Scaler.pooled(used, rows)
            if pooled
            else input_scaler.take(np.where(np.isin(every, held_out), -1, every)),
            pooled=pooled,
            held_out=tuple(panel.series[row] for row in held_out),
            start=panel.grid.label(span.start),
            middle_year=float(np.mean(panel.grid.clock(np.array([span.start, span.stop - 1])).year)),
            span=horizon,
            naive_error=naive_error(panel.load[:, : span.stop], panel.grid.steps_per_day),
            groups=panel.groups,
            stated_unit=panel.stated_unit,
            typical_sizes={panel.series[row]: typical_size(used[row]) for row in rows[:METERS_SIZED]},
        )

    def input_scaler_for(self, series: tuple[str, ...]) -> Scaler:
        """NaN for a series that is to be scaled by its own lookback."""
        return self.input_scaler.take(
            np.zeros(len(series), int) if self.pooled else rows_of(series, self.series)
        )

    @property
    def trained_series(self) -> tuple[str, ...]:
        return tuple(self.series[row] for row in np.concatenate(self.grouping.groups))

    @property
    def is_refitted(self) -> bool:
        return self.validation_start == self.test_start

    @property
    def seen(self) -> tuple[SeenPeriod, ...]:
        return (*self.ancestors, SeenPeriod(self.trained_series, self.start, self.test_start))

    def equals(self, other: "Preparation") -> bool:
        """Whether both were fitted on the same training data."""
        same_parts = (self.validation_start, self.test_start) == (other.validation_start, other.test_start)
        same_means = np.array_equal(self.scaler.mean, other.scaler.mean, equal_nan=True)
        return self.series == other.series and same_parts and same_means

    def check_matches(self, panel: Panel) -> None:
        """Refuse data that the model would misread."""
        if panel.grid.resolution != self.resolution:
            wanted = describe_duration(self.resolution)
            finer = not self.resolution % panel.grid.resolution
            raise InputError(
                f"The data have steps of {describe_duration(panel.grid.resolution)}, but the model was "
                f"trained on {wanted}. "
                + (
                    "Add --data.unit, which tells whether to sum or to average them."
                    if finer
                    else "Train a model on these data."
                )
            )
        if panel.unit and self.unit and panel.unit.lower() != self.unit.lower():
            raise InputError(
                f"The data are in {panel.unit}, but the model was trained on {self.unit}. "
                f"Convert them to {self.unit}."
            )
        present = {(each.name, each.known_ahead, each.per_series) for each in panel.covariates}
        missing = [
            each.name
            for each in self.covariates
            if (each.name, each.known_ahead, each.per_series) not in present
        ]
        if missing:
            raise InputError(
                f"The model needs the covariates {list_names(missing)}, given as in training. "
                "Check --data.covariates, --data.past_covariates and --data.future_covariates."
            )

    def scaled_covariates(self, panel: Panel) -> list[tuple[Covariate, Scaler]]:
        """The model's covariates in its own order, each with a scaler for the Panel's rows."""
        by_name = {covariate.name: covariate for covariate in panel.covariates}
        return [(by_name[each.name], self.covariate_scaler(each, panel.series)) for each in self.covariates]

    def covariate_scaler(self, scale: CovariateScale, series: Sequence[str | None]) -> Scaler:
        """The average stands in for a series that is not known."""
        if not scale.per_series:
            return scale.scaler
        rows = rows_of(series, self.series)
        with_unseen = scale.scaler.take(np.append(np.arange(len(self.series)), -1)).completed()
        return with_unseen.take(np.where(rows < 0, len(self.series), rows))

    def to_plain(self) -> dict[str, Any]:
        """As tensors and plain values, which load with `weights_only=True`."""
        return {
            **vars(self),
            "series": list(self.series),
            "holidays": list(self.holidays),
            "held_out": list(self.held_out),
            "scaler": _scaler_to_plain(self.scaler),
            "input_scaler": _scaler_to_plain(self.input_scaler),
            "grouping": {
                **vars(self.grouping),
                "groups": [rows.tolist() for rows in self.grouping.groups],
                "centres": None if self.grouping.centres is None else self.grouping.centres.tolist(),
            },
            "covariates": [
                {**vars(each), "scaler": _scaler_to_plain(each.scaler)} for each in self.covariates
            ],
            "resolution": self.resolution.isoformat(),
            "naive_error": torch.tensor(self.naive_error),
            "groups": {name: list(members) for name, members in self.groups.items()},
            "ancestors": [{**vars(each), "series": list(each.series)} for each in self.ancestors],
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Preparation":
        grouping = plain["grouping"]
        groups, centres = tuple(map(np.array, grouping["groups"])), grouping["centres"]
        fields = {
            **plain,
            **{name: tuple(plain[name]) for name in ("series", "holidays", "held_out")},
            **{name: _scaler_from_plain(plain[name]) for name in ("scaler", "input_scaler")},
            "grouping": Grouping(**{**grouping, "groups": groups, "centres": centres and np.array(centres)}),
            "covariates": tuple(
                CovariateScale(**{**each, "scaler": _scaler_from_plain(each["scaler"])})
                for each in plain["covariates"]
            ),
            "resolution": pd.Timedelta(plain["resolution"]),
            "naive_error": plain["naive_error"].numpy(),
            "groups": {name: tuple(members) for name, members in plain["groups"].items()},
            "ancestors": tuple(
                SeenPeriod(**{**each, "series": tuple(each["series"])}) for each in plain["ancestors"]
            ),
        }
        return cls(**fields)


def learnable(observed: np.ndarray, origins: np.ndarray, lookback: int, horizon: int) -> np.ndarray:
    """For each origin, whether there is a reading both in its lookback and in its horizon."""
    return any_within(observed, origins, -lookback, 0) & any_within(observed, origins, 0, horizon)


def _held_out(series: tuple[str, ...], trainable: np.ndarray, settings: DataSettings) -> np.ndarray:
    if not settings.folds:
        return trainable[:0]
    if settings.fold is None:
        raise InputError(f"Choose one of the {settings.folds} folds with --data.fold.")
    if settings.folds > len(trainable):
        raise InputError(
            f"--data.folds is {settings.folds}, but only {len(trainable)} meters can be trained. Lower it."
        )
    return trainable[assign_folds([series[row] for row in trainable], settings.folds) == settings.fold]


def _group(panel: Panel, span: range, rows: np.ndarray, settings: DataSettings) -> Grouping:
    if settings.strategy != "clustered":
        return group_series(settings.strategy, rows)
    if (settings.clusters or 0) > len(rows):
        raise InputError(
            f"--data.clusters is {settings.clusters}, but only {len(rows)} meters are trained. Lower it."
        )
    slots = build_calendar(
        panel.grid, np.arange(span.start, span.stop), settings.country, panel.holidays
    ).week_slot
    shapes = load_shapes(panel.load[rows, span.start : span.stop], slots, panel.grid.steps_per_day)
    return group_series("clustered", rows, shapes, settings.clusters)


def _scaler_to_plain(scaler: Scaler) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(values) for name, values in vars(scaler).items()}


def _scaler_from_plain(plain: dict[str, torch.Tensor]) -> Scaler:
    return Scaler(**{name: values.numpy() for name, values in plain.items()})
