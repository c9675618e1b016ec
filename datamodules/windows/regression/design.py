"""The inputs of one fit of the first stage, and the parts into which that fit splits a meter's load."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np

from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import Covariate
from metercast.datamodules.windows.regression.autoregression import FirstStage
from metercast.datamodules.windows.regression.covariate_features import CovariateFeatures, with_delays
from metercast.datamodules.windows.regression.day_features import LocalCalendar
from metercast.datamodules.windows.regression.hours import HOURS, Hours, hourly_means
from metercast.datamodules.windows.regression.response import NormalEquations, Response

SHAPE_DAYS = 28
SPARE_DAYS = 3
"""An origin late on a FitPeriod's last day, or a change of the clock, reaches this far beyond the leads."""


@dataclass(frozen=True)
class FitPeriod:
    """The local days of one fit, counted from 1970."""

    first: int
    monday: int
    """The fit learns from the days before this one."""
    stop: int
    """It serves the forecasts whose last known hour lies before this day."""


@dataclass(frozen=True)
class Inputs:
    """The covariates that are known ahead. Each input is the mean of a list of them."""

    lists: Sequence[Sequence[Covariate]]
    has_temperature: bool
    """Whether the first input is the air's temperature."""
    delay: int
    """The steps by which readings arrive late. Issued covariates are that much newer."""

    @classmethod
    def of(cls, covariates: Sequence[Covariate], temperatures: Sequence[str], delay: int) -> "Inputs":
        """Of several temperatures, each is an input beside their mean."""
        ahead = [covariate for covariate in covariates if covariate.known_ahead]
        air = [covariate for covariate in ahead if covariate.name in temperatures]
        others = [[covariate] for covariate in ahead if len(air) > 1 or covariate.name not in temperatures]
        return cls([air, *others] if air else others, bool(air), delay)

    @property
    def covariates(self) -> list[Covariate]:
        return [covariate for covariates in self.lists for covariate in covariates]

    def key(self, row: int) -> bytes:
        """Return what is equal for all meters with the same values."""
        own = (covariate.values[row].tobytes() for covariate in self.covariates if covariate.per_series)
        return blake2b(b"".join(own)).digest()

    def latest(self, row: int, hours: Hours, span: slice) -> np.ndarray:
        """Return a meter's [inputs, hours of the span], with gaps filled from the day before."""
        values = np.zeros((len(self.lists), span.stop - span.start), np.float32)
        for number, covariates in enumerate(self.lists):
            stations = [hours.means(covariate.values[row * covariate.per_series]) for covariate in covariates]
            values[number] = fill_from_past(np.stack(stations)[:, span], HOURS).mean(axis=0)
        return values

    def as_issued(self, row: int, cutoffs: np.ndarray, days: int, steps_per_day: int) -> np.ndarray:
        """Return a meter's [inputs, cutoffs, hours ahead] as each forecast knew them, or NaN."""

        def seen(covariate: Covariate) -> np.ndarray:
            own, steps = row * covariate.per_series, days * steps_per_day
            if covariate.issues:
                return covariate.seen_from(np.full((len(cutoffs), 1), own), cutoffs, steps, self.delay)[:, 0]
            values = np.append(covariate.values[own], np.float32(np.nan))
            return np.asarray(values[(cutoffs[:, None] + np.arange(steps)).clip(max=len(values) - 1)])

        means = (np.mean([*map(seen, covariates)], axis=0) for covariates in self.lists)
        return np.stack([hourly_means(values, steps_per_day) for values in means])


@dataclass(frozen=True)
class MeterFit:
    """The first stage of one meter. Its arrays have an entry for each hour of the Design."""

    row: int
    response: Response
    parts: FirstStage
    novelty: np.ndarray
    """Up to 1 for each name of the hour's day that the meter has not shown before."""
    days_read: float


class Design:
    """What all meters with the same covariates share in one FitPeriod. Its hours count from `span.start`."""

    def __init__(
        self, inputs: Inputs, row: int, calendar: LocalCalendar, hours: Hours, period: FitPeriod, leads: int
    ) -> None:
        self.hours, self.period, self.leads, self._inputs = hours, period, leads, inputs
        days, fitted = range(period.first, period.stop + leads + SPARE_DAYS), period.monday - period.first
        self.span = span = slice(hours.start_of(days.start), hours.start_of(days.stop))
        self._day, self._clock = np.divmod(hours.cells[span] - days.start * HOURS, HOURS)
        by_local_day = hours.by_local_day(days).clip(max=span.stop - 1) - span.start
        self._fitted, self._days = by_local_day[:fitted].T.copy(), calendar.features(days, fitted)
        self._cells = self._clock * len(days) + self._day
        self._is_workday = self._days.is_workday.astype(np.float32)[self._day]
        values = inputs.latest(row, hours, span)
        self._covariates = CovariateFeatures.fit(values[:, : by_local_day[fitted, 0]], inputs.has_temperature)
        self._forms = with_delays(self._covariates.standardised(values))
        features, penalties, owners = self._columns(self._forms, self._day)
        self._features = features.take(by_local_day.T, axis=1).swapaxes(0, 1)
        tested = [np.flatnonzero(owners == number) for number in range(inputs.has_temperature, len(values))]
        self._equations = NormalEquations(self._days, self._features[..., :fitted], penalties, tested)

    def fit(self, row: int, load: np.ndarray) -> MeterFit:
        """`load` has all of `hours`."""
        load, days = load[self.span], self._days
        response = self._equations.solve(fitted := load.take(self._fitted))
        regular, special = (
            response.by_day[:, own] @ days.values[:, own].T
            for own in (slice(days.first_special), slice(days.first_special, None))
        )
        weather = np.zeros_like(regular)
        if response.by_covariate.size:
            weather = (response.by_covariate[:, None] @ self._features)[:, 0]
        recent = np.s_[:, max(0, fitted.shape[1] - SHAPE_DAYS) : fitted.shape[1]]
        regular += _daily_shape(fitted[recent], regular[recent] + special[recent] + weather[recent])
        shares_read = 1 - np.isnan(fitted).mean(axis=0, dtype=np.float32)
        named = days.values[:, days.first_named :] ** 2
        novelty = named @ (1 / (1 + shares_read @ named[: len(shares_read)]) ** 2)
        regular, special, weather = (part.take(self._cells) for part in (regular, special, weather))
        parts = FirstStage(load, regular, special, weather, self._is_workday)
        return MeterFit(row, response, parts, novelty.take(self._day), float(shares_read.sum()))

    def weather_ahead(
        self, meter: MeterFit, origins: np.ndarray, ahead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariates' effect and novelty at [origins, ahead], as each origin knew them."""
        wanted = origins[:, None] + ahead
        if ahead[0] < 0 or not any(covariate.issues for covariate in self._inputs.covariates):
            return meter.parts.weather[wanted], self._covariates.novelty(self._forms[0][:, wanted])
        cutoffs = np.array([self.hours.step_at(self.span.start + origin) for origin in origins])
        seen = self._inputs.as_issued(meter.row, cutoffs, self.leads, self.hours.steps_per_day)
        last_day = self._forms[0][:, origins[:, None] - HOURS + np.arange(seen.shape[-1]) % HOURS]
        values = np.where(np.isnan(seen), last_day, self._covariates.standardised(seen))
        forms = with_delays(values, self._forms[..., origins - 1, None])[..., ahead]
        features, _, _ = self._columns(forms, self._day[wanted])
        effect = (features * meter.response.by_covariate.T[:, self._clock[wanted]]).sum(axis=0)
        return effect, self._covariates.novelty(forms[0])

    def _columns(self, forms: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the covariates' [features, ...], and the penalty and the input of each feature."""
        columns = self._covariates.columns(forms, self._days.is_workday[day], self.period.first + day)
        features, penalties, owners = (np.array([column[at] for column in columns]) for at in range(3))
        return features.astype(np.float32, copy=False).reshape(-1, *day.shape), penalties, owners


def _daily_shape(load: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Return the mean rest at each of [24, days], which moves with the clock unless the meter feeds in."""
    readings = (~np.isnan(load)).sum(axis=1, keepdims=True, dtype=np.float32)
    follows_the_clock = readings.all() and not (load < 0).any()
    return np.asarray(np.nansum(load - effects, axis=1, keepdims=True) / readings.clip(1) * follows_the_clock)
