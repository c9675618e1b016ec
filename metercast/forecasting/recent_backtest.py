"""How far to trust a forecast: the same model on the last weeks of the same file, beside last week's load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metercast.datamodules.messages import count
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.past_forecasts import forecast_again, past_schedule
from metercast.forecasting.prediction import Prediction
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.metrics import ForecastErrors, Scores
from metercast.lightning_modules.forecasts.tables import backtest_table

FEWEST_DAYS = 7


@dataclass(frozen=True)
class Track:
    """The past forecasts of the meters, or of the totals."""

    table: pd.DataFrame
    """The rows of `test --output`."""
    scores: pd.DataFrame
    """By name: `nmae`, the same for repeating last week as `nmae_of_week`, and the interval's `coverage`."""


@dataclass(frozen=True)
class RecentBacktest:
    meters: Track
    totals: Track | None
    days: int
    interval: float | None
    """The share of the readings that the outermost quantiles should hold."""
    weather_was_known: bool
    """Whether the past forecasts read the weather that came, which flatters them."""

    def describe(self, name: str | None = None, is_total: bool = False) -> str | None:
        """Return the scores of a meter or a total in words, or by default the mean of the meters."""
        scores = (self.totals if is_total and self.totals else self.meters).scores
        figures = scores.mean() if name is None else scores.loc[name]
        if np.isnan(figures["nmae"]):
            return None
        weather = ", with the weather that came," * self.weather_was_known
        text = (
            f"Over the last {count(self.days, 'day')}{weather} such forecasts were off by "
            f"{figures['nmae']:.1%} of the load, and repeating the week before by "
            f"{figures['nmae_of_week']:.1%}."
        )
        if self.interval and not np.isnan(figures["coverage"]):
            text += f" The {self.interval:.0%} interval held {figures['coverage']:.0%} of the readings."
        return text


def recent_backtest(prediction: Prediction, is_trained: bool) -> RecentBacktest | None:
    """Forecast the last four weeks back to back. Return None if less than a week of them can be scored.

    A model that `is_trained` is scored only after the data that it learned from or was chosen on.
    """
    if prediction.model.simulates:
        return None
    data, levels = prediction.data, prediction.model.quantiles
    grid, day = data.panel.grid, data.panel.grid.steps_per_day
    schedule = _back_to_back(data, max(grid.steps_per_week, data.split.test_start if is_trained else 0))
    if (days := round(schedule.lengths[:-1].sum() / day)) < FEWEST_DAYS:
        return None
    meters, totals = forecast_again(prediction, schedule)
    of_meters = _track("series", data.panel.series, meters, data.rules(schedule)["week"], data, levels)
    of_totals, groups = None, tuple(data.panel.groups)
    if totals:
        of_totals = _track("group", groups, totals.forecast, totals.rules["week"], data, levels)
    uses_weather = prediction.model.uses_covariates() and any(
        covariate.taken_as_known for covariate in data.panel.covariates
    )
    return RecentBacktest(
        of_meters, of_totals, days, levels[-1] - levels[0] if len(levels) > 1 else None, uses_weather
    )


def _back_to_back(data: WindowedData, first_cutoff: int) -> Schedule:
    daily = past_schedule(data)
    # A day of 25 hours is still one day.
    days_apart = max(1, math.ceil(data.wanted.lengths[0] / data.panel.grid.steps_per_day - 0.05))
    past = np.arange(len(daily) - 1)[::-1][::days_apart][::-1]
    return daily[np.append(past[daily.cutoffs[past] >= first_cutoff], len(daily) - 1)]


def _track(
    key: str,
    names: Sequence[str],
    forecast: Forecast,
    last_week: Tensor,
    data: WindowedData,
    levels: Sequence[float],
) -> Track:
    def scored(candidate: Forecast) -> Scores:
        quantiles = tuple(levels) if candidate.intervals else ()
        errors = ForecastErrors(
            np.full(len(names), np.nan), candidate.origins.numpy(), quantiles, shared=False
        )
        errors.update(candidate)
        return errors.scores()

    is_past = torch.arange(len(forecast.origins)) < len(forecast.origins) - 1
    is_comparable = is_past[:, None, None] & ~forecast.values.isnan() & ~last_week.isnan()
    forecast = replace(forecast, observed=forecast.observed & is_comparable)
    scores = scored(forecast).per_series().reindex(columns=["nmae", "coverage"])
    scores["nmae_of_week"] = scored(replace(forecast, values=last_week, intervals=None)).per_series()["nmae"]
    return Track(
        backtest_table(key, names, [forecast], data.panel.grid, levels),
        scores.set_axis(list(names)).astype(float),
    )
