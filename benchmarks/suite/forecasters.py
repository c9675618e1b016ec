"""Each model's forecasts of a Trial."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import metercast
from benchmarks.fleets import run
from benchmarks.suite.exchange import Problem
from benchmarks.suite.trial import LEVELS, Trial
from metercast.api import Model
from metercast.datamodules.batch import WORKDAY
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import Covariate, take_steps
from metercast.datamodules.panel.persistence import repeat_last
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.forecasting.request import ForecastRequest
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.models.chronos import _load

CONTEXT_STEPS = 8192
"""The most that Chronos-2 reads."""


def by_metercast(trial: Trial, model: Model) -> np.ndarray:
    predictor, forecasts, schedule = model._predictor, trial.blank(), trial.schedule

    def levels(forecast: Forecast) -> np.ndarray:
        low, high = forecast.quantiles.unbind(-1)
        return torch.stack([low, forecast.values, high], dim=-1)[:, :, : trial.steps].numpy()

    for at, row in trial.sample if trial.task.history else ():
        cutoff = int(schedule.cutoffs[at])
        known = trial.panel.with_series(trial.panel.series[row : row + 1]).between(
            _first_step(trial, cutoff), cutoff
        )
        request = ForecastRequest(replace(trial.settings, split=[0.7, 0.1, 0.2]), ForecastTime())
        forecasts[at, row] = levels(predictor.forecast(request, known).forecast)[0, 0]
    if not trial.task.history:
        scored = predictor.for_scoring(
            predictor.settings_for({}) if model.meters else trial.settings, trial.part
        )
        for forecast in scored.forecast_all(scored.windowed_data.loader_for(schedule, trial.part)):
            positions = np.searchsorted(schedule.origins, np.asarray(forecast.origins))
            forecasts[positions[:, None], forecast.rows.numpy()] = levels(forecast)
    return forecasts


def by_fit(trial: Trial, model: str | None) -> np.ndarray:
    """Train as `fit` does by default. Its own backtest is thinned, as the Trial's takes its place."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {**trial.given, "stride": 7 if trial.task.daily else 997, "config": {"report": False}}
        fitted = metercast.fit(
            trial.load, model=model, quantiles=[0.1, 0.9], refit=False, folder=Path(folder), **settings
        )
        return by_metercast(trial, metercast.load(fitted.checkpoint))


def by_chronos(trial: Trial) -> np.ndarray:
    """Chronos-2 gets the days off and every covariate. It is slow, so it forecasts only a sample."""
    panel, pipeline, forecasts = trial.panel, _load("amazon/chronos-2", None), trial.blank()
    for at, row in trial.sample:
        cutoff, stop = int(trial.schedule.cutoffs[at]), int(trial.targets[at, -1]) + 1
        first, workday = max(_first_step(trial, cutoff), cutoff - CONTEXT_STEPS), trial.calendar[:, WORKDAY]
        past, future = {"workday": workday[first:cutoff]}, {"workday": workday[cutoff:stop]}
        for covariate in panel.covariates:
            own = row * covariate.per_series
            past[covariate.name] = take_steps(covariate.values, first, cutoff)[own]
            future[covariate.name] = covariate.over_horizon(cutoff, stop - cutoff, 0)[own]
        window = {
            "target": panel.load[row, first:cutoff],
            "past_covariates": past,
            "future_covariates": future,
        }
        (quantiles,), _ = pipeline.predict_quantiles([window], stop - cutoff, list(LEVELS))
        forecasts[at, row] = quantiles[0, -trial.steps :].numpy()
    return forecasts


def by_peer(trial: Trial, module: str, python: str) -> np.ndarray:
    """Train a peer in its own environment, on the same part and covariates as metercast's models."""
    panel, day, schedule = trial.panel, trial.panel.grid.steps_per_day, trial.schedule

    def standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known = np.ma.masked_invalid(values[:, : trial.test_start])
        mean, deviation = (figure(axis=1, keepdims=True).filled(np.nan) for figure in (known.mean, known.std))
        scaled = (fill_from_past(values.copy(), 7 * day) - mean) / np.where(deviation > 0, deviation, np.nan)
        return np.nan_to_num(scaled).astype(np.float32), mean, deviation

    load, mean, deviation = standardised(panel.load)
    weather = np.zeros((*load.shape, len(panel.covariates)), np.float32)
    for number, covariate in enumerate(panel.covariates):
        weather[..., number] = standardised(_as_forecast(covariate, trial))[0]
    steps, meters = trial.targets - schedule.cutoffs[:, None], len(load)
    windows = np.tile(np.arange(meters), len(schedule)), schedule.cutoffs.repeat(meters)
    known = load, panel.observed, trial.calendar, trial.calendar[:, WORKDAY], weather
    problem = Problem(*known, day, trial.validation_start, trial.test_start, steps.max() + 1, *windows)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(given := Path(folder, "problem.npz"), **vars(problem))
        run(python, "-m", f"benchmarks.suite.{module}", given, answer := Path(folder, "forecasts.npy"))
        values = np.take_along_axis(
            np.load(answer).reshape(len(schedule), meters, -1), steps[:, None], axis=2
        )
    return _without_interval(values * deviation + mean)


def by_last_week(trial: Trial) -> np.ndarray:
    """Or by the day before, where there is no such history."""
    day, forecasts = trial.panel.grid.steps_per_day, []
    filled, lag = (
        fill_from_past(trial.panel.load.copy(), 7 * day),
        day * (1 if (trial.task.history or 7) < 7 else 7),
    )
    for cutoff, targets in zip(trial.schedule.cutoffs, trial.targets, strict=True):
        forecasts.append(repeat_last(filled[:, :cutoff], lag, targets[-1] + 1 - cutoff)[:, -trial.steps :])
    return _without_interval(np.stack(forecasts))


def by_operator(trial: Trial) -> np.ndarray:
    """The day-ahead forecast that the German grid operators publish."""
    published = pd.read_parquet(trial.data / "fleets/germany/weather.parquet")["tso_forecast_load_mw"]
    return _without_interval(published.reindex(trial.load.index).to_numpy()[trial.targets][:, None])


def _as_forecast(covariate: Covariate, trial: Trial) -> np.ndarray:
    """Return [rows, steps] of a covariate as it was known a day before, where that differs."""
    steps, day = trial.panel.steps, trial.panel.grid.steps_per_day
    known = np.hstack([covariate.over_horizon(origin, day, 0) for origin in range(0, steps, day)])[:, :steps]
    return np.where(np.isnan(known), take_steps(covariate.values, 0, steps), known)


def _first_step(trial: Trial, cutoff: int) -> int:
    return max(0, cutoff - trial.task.history * trial.panel.grid.steps_per_day) if trial.task.history else 0


def _without_interval(values: np.ndarray) -> np.ndarray:
    return values[..., None] * [np.nan, 1, np.nan]
