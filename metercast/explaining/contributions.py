"""The parts of a forecast, which add up to it at each step.

The model is led from a usual week to the real forecast: first it gets the real past, then the holiday, and
last the covariates. The past comes first, as a model may learn from it what a holiday or the weather does.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd

from metercast.datamodules.panel.calendar import Calendar, build_calendar
from metercast.datamodules.panel.days_off import holiday_names
from metercast.datamodules.panel.panel import Covariate, take_steps
from metercast.explaining.subject import Subject
from metercast.forecasting.what_if import covariates_as_read, with_covariates

USUAL_WEEKS = 8
USUAL_LEVEL, WEEKLY_PATTERN, RECENT_LEVEL, HOLIDAY = OWN_PARTS = (
    "usual level",
    "weekly pattern",
    "recent level",
    "holiday",
)
MOST_FOR_ALL_ORDERS = 5
"""Beyond so many covariates, Shapley values are averaged over a few orders and their reverses."""
SAMPLED_ORDERS = 2


def calendar_of(subject: Subject, steps: np.ndarray) -> Calendar:
    """Return the calendar that the model reads, so that both agree on which days are alike."""
    panel, settings = subject.data.panel, subject.data.settings
    return build_calendar(panel.grid, steps, settings.country, panel.holidays, settings.calendar_version)


class UsualWeek:
    """What is usual at each time of the week, by the weeks before the cutoff without their holidays."""

    def __init__(self, subject: Subject) -> None:
        data, self._cutoff = subject.data, subject.cutoff
        grid, self._day = data.panel.grid, data.panel.grid.steps_per_day
        self.steps = np.arange(self._cutoff + data.span + 2 * self._day)
        slots = calendar_of(subject, self.steps).week_slot
        self.is_holiday = slots >= grid.steps_per_week
        self._slots = build_calendar(grid, self.steps, None).week_slot
        self.has_another_weekend = bool((slots != self._slots)[~self.is_holiday].any())
        self._start = max(0, self._cutoff - USUAL_WEEKS * grid.steps_per_week)
        self._statistic = "mean" if subject.is_total else "median"  # As the forecast itself is.

    def profile(self, values: np.ndarray, period: int, statistic: str | None = None) -> np.ndarray:
        """Return [rows, steps of a day or a week]. A time of the week without a value gets the day's."""
        recent = slice(self._start, self._cutoff)
        past = pd.DataFrame(take_steps(values, recent.start, recent.stop).T)[~self.is_holiday[recent]]
        slots = self._slots[recent][~self.is_holiday[recent]] % period
        usual = (
            past.groupby(slots)
            .agg(statistic or self._statistic)
            .reindex(range(period))
            .to_numpy(np.float32)
            .T
        )
        if period == self._day:
            return usual
        return np.where(np.isnan(usual), np.tile(self.profile(values, self._day, statistic), 7), usual)

    def history(self, values: np.ndarray) -> np.ndarray:
        """Return the values with the usual week in place of all that precede the cutoff."""
        values, known = np.array(values), slice(min(self._cutoff, values.shape[1]))
        usual = self.profile(values, 7 * self._day)[:, self._slots[known]]
        np.copyto(values[:, known], usual, where=~np.isnan(values[:, known] + usual))
        return values

    def neutral(self, covariate: Covariate) -> Covariate:
        """Return a covariate that is usual for the time of day: over the horizon, or else before it."""
        steps = slice(self._cutoff, None) if covariate.known_ahead else slice(self._cutoff)
        values = covariate.values.copy()
        usual = self.profile(values, self._day, "median")[:, self._slots[: values.shape[1]] % self._day]
        np.copyto(values[:, steps], usual[:, steps], where=~np.isnan(usual[:, steps]))
        return replace(covariate, values=values)


def contributions(subject: Subject) -> pd.DataFrame:
    """Return a column per part, and a row per step."""
    panel, week, real = subject.data.panel, UsualWeek(subject), covariates_as_read(subject.model)
    neutral = {name: week.neutral(covariate) for name, covariate in real.items()}
    by_covariate = _shapley_values(subject, neutral)
    in_usual_weather = subject.forecast - sum(by_covariate.values())
    holiday = _holiday(subject, week, list(neutral.values()))
    covariates = [replace(covariate, values=week.history(covariate.values)) for covariate in neutral.values()]
    usual_panel = replace(with_covariates(panel, covariates), load=week.history(panel.load), holidays={})
    # Leaving the country out removes its holidays, but would move a weekend that is not Saturday and Sunday.
    keeps_country = week.has_another_weekend and not holiday.any()
    settings = None if keeps_country else replace(subject.data.settings, country=None)
    usual = subject.forecast_from(usual_panel, settings)
    level = _usual_level(subject, week)
    own = [np.full(len(usual), level), usual - level, in_usual_weather - holiday - usual, holiday]
    parts = dict(zip(OWN_PARTS, own, strict=True))
    parts |= {
        f"{name} (covariate)" if name in parts else name: values for name, values in by_covariate.items()
    }
    return pd.DataFrame(parts, subject.data.panel.grid.times(np.array(subject.horizon)))


def _usual_level(subject: Subject, week: UsualWeek) -> float:
    """A meter without readings in those weeks is usual at its own forecast."""
    panel = subject.data.panel
    levels = pd.DataFrame(week.profile(panel.load[subject.rows], panel.grid.steps_per_week)).mean(axis=1)
    forecasts = subject.prediction.forecast.values[0, subject.rows, : len(subject.horizon)].mean(dim=-1)
    return float(levels.fillna(pd.Series(forecasts.numpy())).sum())


def _holiday(subject: Subject, week: UsualWeek, covariates: list[Covariate]) -> np.ndarray:
    """Return what the horizon's holidays add, and that of the day after, which may make it a bridge day."""
    data, horizon = subject.data, subject.horizon
    dates = data.panel.grid.clock(week.steps).normalize()
    is_ahead = (dates >= dates[horizon[0]]) & (dates <= dates[horizon[-1]] + pd.Timedelta(days=1))
    if not (week.is_holiday & is_ahead).any():
        return np.zeros(len(horizon))

    def forecast_with(chosen: np.ndarray) -> np.ndarray:
        # As the user's own holidays, but under their names, by which a model finds them in earlier years.
        days = dates[chosen].unique().to_numpy().astype("datetime64[D]")
        names = holiday_names(days, data.settings.country, data.panel.holidays).tolist() if len(days) else []
        holidays = dict(zip(map(str, days), names, strict=True))
        panel = replace(with_covariates(data.panel, covariates), holidays=holidays)
        return subject.forecast_from(panel, replace(data.settings, country=None))

    return np.asarray(forecast_with(week.is_holiday) - forecast_with(week.is_holiday & ~is_ahead))


def _shapley_values(subject: Subject, neutral: Mapping[str, Covariate]) -> dict[str, np.ndarray]:
    """Share out among the covariates what they add together, over being usual."""

    @cache
    def forecast_without(names: frozenset[str]) -> np.ndarray:
        changed = [neutral[name] for name in names]
        return (
            subject.forecast_from(with_covariates(subject.data.panel, changed)) if names else subject.forecast
        )

    if len(names := list(neutral)) <= MOST_FOR_ALL_ORDERS:
        orders = list(permutations(names))
    else:
        random = np.random.default_rng(0)
        drawn = [tuple(random.permutation(names).tolist()) for _ in range(SAMPLED_ORDERS)]
        orders = drawn + [order[::-1] for order in drawn]
    values = {name: np.zeros(len(subject.horizon)) for name in names}
    for order in orders:
        for at, name in enumerate(order):
            with_it, without = (forecast_without(frozenset(order[:stop])) for stop in (at, at + 1))
            values[name] += (with_it - without) / len(orders)
    return values
