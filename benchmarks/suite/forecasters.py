"""The windows of a task, and each model's forecasts of them."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import metercast
from benchmarks.fleets import run
from benchmarks.suite.exchange import Problem
from benchmarks.suite.tasks import Task
from metercast.api import Model, with_frames
from metercast.datamodules.batch import WORKDAY
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.panel.calendar import build_calendar
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part, make_split
from metercast.datamodules.settings import DataSettings
from metercast.forecasting.request import ForecastRequest
from metercast.lightning_modules.models.chronos import _load

LEVELS = (0.1, 0.5, 0.9)
CONTEXT_HOURS = 2048


class Trial:
    """Each window is one meter on a day of its own. Forecasts are [windows, steps, LEVELS]."""

    def __init__(self, task: Task, data: Path, part: Part, windows: int) -> None:
        self.task, self.data, (self.load, self.given) = task, data, task.open(data)
        self.settings = DataSettings().updated(with_frames({"path": self.load, **self.given}))
        self.panel = panel = read_panel(self.settings)
        split, day = make_split(self.settings.split, panel.grid, panel.steps), panel.grid.steps_per_day
        every, random = (
            Timing.of(self.settings, panel.grid).within(split.steps(part)),
            np.random.default_rng(0),
        )
        self.steps, chosen, rows = task.days * day, [], []
        for at in np.linspace(0, len(every) - 1, windows).astype(int):
            at = min(at + random.integers(1 if task.daily else day), len(every) - 1)
            around = panel.observed[:, every.cutoffs[at] - 2 * day : every.origins[at] + self.steps]
            whole = np.flatnonzero(
                around.all(axis=1)
                & (np.ptp(panel.load[:, every.cutoffs[at] - 2 * day : every.cutoffs[at]], axis=1) > 0)
            )
            if len(whole) and every.lengths[at] == self.steps:
                chosen.append(at)
                rows.append(random.choice(whole))
        self.schedule, self.rows = every[np.array(chosen)], np.array(rows)
        self.actual = self._cut(panel.load, self.rows, 0)
        self.split, self.scale = split, np.nanstd(panel.load[self.rows, : split.test_start], axis=1)
        self.calendar = build_calendar(panel.grid, np.arange(panel.steps), self.settings.country).features

    def first_step(self, cutoff: int) -> int:
        return max(0, cutoff - (self.task.history or 120) * self.panel.grid.steps_per_day)

    def by_metercast(self, model: Model) -> np.ndarray:
        predictor, forecasts = model._predictor, []
        settings = self.settings if not model.meters else predictor.settings_for({})
        for row, origin, cutoff in zip(self.rows, self.schedule.origins, self.schedule.cutoffs, strict=True):
            known = self.panel.between(self.first_step(cutoff), cutoff)
            forecast = predictor.forecast(
                ForecastRequest(settings, ForecastTime(self.panel.grid.label(origin))), known
            ).forecast
            low, high = forecast.quantiles[0, row, : self.steps].unbind(-1)
            forecasts.append(torch.stack([low, forecast.values[0, row, : self.steps], high], dim=-1).numpy())
        return np.stack(forecasts)

    def fitted(self, model: str | None, folder: Path) -> Model:
        if not (folder / "metrics.json").exists():
            settings = {**self.given, "stride": 1 if self.task.daily else 97, "config": {"report": False}}
            metercast.fit(self.load, model=model, quantiles=[0.1, 0.9], folder=folder, **settings)
        return metercast.load(folder)

    def by_chronos(self) -> np.ndarray:
        """Chronos-2 gets the days off and any temperature."""
        panel, pipeline, forecasts = self.panel, _load("amazon/chronos-2", None), []
        covariates = {"workday": self.calendar[:, WORKDAY]} | {
            each.name: each.values[0] for each in panel.covariates
        }
        for row, origin, cutoff in zip(self.rows, self.schedule.origins, self.schedule.cutoffs, strict=True):
            first = max(self.first_step(cutoff), cutoff - CONTEXT_HOURS * panel.grid.steps_per_day // 24)
            stop = int(origin + self.steps)
            window = {
                "target": panel.load[row, first:cutoff],
                "past_covariates": {name: values[first:cutoff] for name, values in covariates.items()},
                "future_covariates": {name: values[cutoff:stop] for name, values in covariates.items()},
            }
            (quantiles,), _ = pipeline.predict_quantiles([window], stop - int(cutoff), list(LEVELS))
            forecasts.append(quantiles[0, -self.steps :].numpy())
        return np.stack(forecasts)

    def by_peer(self, module: str, python: str) -> np.ndarray:
        """Train a peer in its own environment, on the same part as metercast's models."""
        panel, day, starts = (
            self.panel,
            self.panel.grid.steps_per_day,
            (self.split.validation_start, self.split.test_start),
        )

        def standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            mean, deviation = (
                figure(values[:, : starts[1]], axis=1, keepdims=True) for figure in (np.nanmean, np.nanstd)
            )
            return np.nan_to_num((fill_from_past(values.copy(), 7 * day) - mean) / deviation), mean, deviation

        (load, mean, deviation), cutoffs = standardised(panel.load), self.schedule.cutoffs
        weather = standardised(
            np.reshape([each.values[0, : panel.steps] for each in panel.covariates], (-1, panel.steps))
        )[0]
        steps = (self.schedule.origins - cutoffs)[:, None] + np.arange(self.steps)
        known = load, panel.observed, self.calendar, self.calendar[:, WORKDAY], weather.T
        problem = Problem(*known, day, *starts, steps.max() + 1, self.rows, cutoffs)
        with tempfile.TemporaryDirectory() as folder:
            np.savez(given := Path(folder, "problem.npz"), **vars(problem))
            run(python, "-m", f"benchmarks.suite.{module}", given, answer := Path(folder, "forecasts.npy"))
            values = np.take_along_axis(np.load(answer), steps, axis=1)
        return _without_interval(values * deviation[self.rows] + mean[self.rows])

    def by_last_week(self) -> np.ndarray:
        """Or by the day before, where there is no such history."""
        day = self.panel.grid.steps_per_day
        lag = day if (self.task.history or 7) < 7 else 7 * day
        return _without_interval(self._cut(self.panel.load, self.rows, lag))

    def by_operator(self) -> np.ndarray:
        """The day-ahead forecast that the German grid operators publish."""
        published = pd.read_parquet(self.data / "fleets/germany/weather.parquet")["tso_forecast_load_mw"]
        return _without_interval(
            self._cut(published.reindex(self.load.index).to_numpy()[None], 0 * self.rows, 0)
        )

    def _cut(self, values: np.ndarray, rows: np.ndarray, lag: int) -> np.ndarray:
        starts = self.schedule.origins - lag
        return np.stack(
            [take_steps(values[[row]], at, at + self.steps)[0] for row, at in zip(rows, starts, strict=True)]
        )


def _without_interval(values: np.ndarray) -> np.ndarray:
    return values[..., None] * [np.nan, 1, np.nan]
