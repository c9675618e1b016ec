"""Both stages of the regression for any windows of a Panel, with what tells how far to trust it.

A meter is fitted anew on fixed Mondays, on what was known by then. So a backtest needs few fits, and gives
the same forecasts as `predict`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Generic, TypeVar

import numpy as np

from metercast.datamodules.batch import RegressionRow
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.regression.autoregression import Autoregression, Fit, Parts
from metercast.datamodules.windows.regression.covariate_features import CovariateFeatures, with_delays
from metercast.datamodules.windows.regression.day_features import DayFeatures, LocalCalendar
from metercast.datamodules.windows.regression.hours import (
    HOURS,
    Hours,
    hourly_means,
    running_mean,
    steps_per_cycle,
)
from metercast.datamodules.windows.regression.response import NormalEquations, Response

MOST_DAYS, MOST_DAYS_OF_LAGS = 3 * 365 + 35, 550
"""The days that the first and the second stage learn from. The first spans three of every moving feast."""
FEWEST_DAYS, FEWEST_DAYS_WITH_COVARIATES = 70, 28
"""The network reads eight weeks and the temperature itself, so until then only other covariates add to it."""
DAYS_OF_WEEKLY_FITS, DAYS_BETWEEN_FITS = 182, 28
RECENT_DAYS, MOST_DAYS_LATE = 42, 10
MARGIN_DAYS = 2 * DAYS_BETWEEN_FITS
FIRST_MONDAY = 4
Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Keeps the values that were used last."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[Hashable, Value]()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        self._values[key] = value = self._values.pop(key) if key in self._values else make()
        if len(self._values) > self._size:
            del self._values[next(iter(self._values))]
        return value


@dataclass(frozen=True)
class Period:
    """The local days of one fit, counted from 1970."""

    first: int
    monday: int
    """The fit learns from the days before this one."""
    stop: int
    """It serves the forecasts whose last known hour lies before this day."""


@dataclass(frozen=True)
class Design:
    """What all meters with the same covariates share in one Period. Arrays end with [hours] from `start`."""

    start: int
    day: np.ndarray
    clock: np.ndarray
    """Each hour's local day within the Period, and its hour on the local clock."""
    fitted: np.ndarray
    """[days, 24]: the hours that are learned from."""
    days: DayFeatures
    covariates: CovariateFeatures
    forms: np.ndarray
    features: np.ndarray
    """[days, 24, features]: those of the covariates, by local day."""
    equations: NormalEquations


@dataclass(frozen=True)
class Meter:
    """The first stage of one meter in one Period, as [hours] from the Design's start."""

    response: Response
    parts: Parts
    novelty: np.ndarray
    """Up to 1 for each name of the hour's day that the meter has not shown before."""
    days_read: float


class LongMemory:
    def __init__(
        self, panel: Panel, settings: DataSettings, temperatures: Sequence[str], span: int, delay: int
    ) -> None:
        """
        Args:
            temperatures: The covariates whose mean is the air's temperature.
            span: The steps to forecast after the last known reading.
            delay: The steps by which readings arrive late. Issued covariates are that much newer.
        """
        self._panel, self._settings, self._delay = panel, settings, delay
        self.leads = -(-span // panel.grid.steps_per_day)
        ahead = [covariate for covariate in panel.covariates if covariate.known_ahead]
        air = [covariate for covariate in ahead if covariate.name in temperatures]
        others = [[covariate] for covariate in ahead if len(air) > 1 or covariate.name not in temperatures]
        self._inputs, self._has_temperature = [air] * bool(air) + others, bool(air)
        self._fewest_days = FEWEST_DAYS_WITH_COVARIATES if len(ahead) > len(air) else FEWEST_DAYS
        self._hours, self._calendar = Cache[Hours](60), Cache[LocalCalendar](1)
        self._loads, self._weather_keys = Cache[np.ndarray](64), Cache[bytes](4096)
        self._designs, self._meters = Cache[Design](24), Cache[Meter](64)
        self._tables = Cache[tuple[int, np.ndarray] | None](1500 // self.leads)

    def forecast(self, rows: np.ndarray, cutoffs: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
        """Return [windows, RegressionRow, hours] in real units, with 0 where the history is too short.

        No covariate is read beyond the first `steps` of a window. The result is None if no window has any.
        """
        day, result = self._panel.grid.steps_per_day, None
        has_enough = (cutoffs >= self._fewest_days * day) & (
            cutoffs <= self._panel.steps + MOST_DAYS_LATE * day
        )
        for window in np.flatnonzero(has_enough):
            values = self._for_window(
                int(rows[window]), int(cutoffs[window]), int(steps[window]) * HOURS // day
            )
            if values is not None:
                result = np.zeros((len(rows), *values.shape), np.float32) if result is None else result
                result[window] = values
        return result

    def _for_window(self, row: int, cutoff: int, hours_ahead: int) -> np.ndarray | None:
        grid = self._panel.grid
        offset = cutoff % steps_per_cycle(grid.steps_per_day)
        hours = self._hours.get(offset, lambda: Hours.through(offset, grid, MARGIN_DAYS, self._panel.steps))
        origin = hours.at_step(cutoff)
        first_reading = hours.at_step(int(self._panel.observed[row].argmax()))
        period = _period(hours.day_of(first_reading), hours.day_of(origin - 1))
        if period.monday - period.first < self._fewest_days:
            return None
        key = (row, offset, period, origin % HOURS, hours_ahead)
        table = self._tables.get(key, lambda: self._table(row, hours, period, origin % HOURS, hours_ahead))
        return None if table is None else table[1][(origin - table[0]) // HOURS]

    def _table(
        self, row: int, hours: Hours, period: Period, phase: int, hours_ahead: int
    ) -> tuple[int, np.ndarray] | None:
        """Return the Period's first origin at this time of day, and the forecasts from then on, by day."""
        key = (hours.first_step, period, self._weather_keys.get(row, lambda: self._weather_key(row)))
        design = self._designs.get(key, lambda: self._design(row, hours, period))
        meter = self._meters.get((row, key), lambda: self._meter(row, hours, design))
        if meter.days_read < 0.9 * self._fewest_days:
            return None
        after_monday, stop = (hours.start_of(day) + 1 for day in (period.monday, period.stop))
        origins = np.arange(after_monday + (phase - after_monday) % HOURS, stop, HOURS)
        known_days = min((origins[0] - design.start) // HOURS, MOST_DAYS_OF_LAGS)
        first, count = origins[0] - design.start - known_days * HOURS, known_days + len(origins) + self.leads

        def by_day(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values[first : first + count * HOURS].reshape(count, HOURS).T)

        parts = Parts(*map(by_day, vars(meter.parts).values()))
        regression, novelty = Autoregression(parts, known_days), by_day(meter.novelty)
        # The recent days come first. They show how the regression and the weather's forecast have done.
        last_days = np.arange(max(known_days - RECENT_DAYS, 0), known_days + len(origins)) - 1
        last_days = last_days[last_days >= 0]
        ahead = (
            first + (last_days[:, None] + 1) * HOURS + np.arange(self.leads * HOURS).clip(max=hours_ahead - 1)
        )
        weather, unusual = self._weather_ahead(row, hours, design, meter, ahead, hours_ahead)
        missed = meter.parts.weather[ahead] - weather
        table = np.zeros((len(RegressionRow), self.leads, HOURS, len(last_days)), np.float32)
        for lead, rows in enumerate(table.swapaxes(0, 1), start=1):
            fit, own = regression.fit(lead), slice((lead - 1) * HOURS, lead * HOURS)
            gain = fit.gain[:, last_days]
            rows[RegressionRow.FORECAST] = fit.without_weather[:, last_days] + gain * weather[:, own].T
            rows[RegressionRow.WEATHER] = gain * (weather[:, own].T - fit.usual_weather[:, last_days])
            rows[RegressionRow.SPECIAL] = parts.special[:, last_days + lead]
            rows[RegressionRow.LAST_SPECIAL] = parts.special[:, last_days]
            rows[RegressionRow.NEW_DAY] = novelty[:, last_days + lead]
            rows[RegressionRow.NEW_WEATHER] = unusual[:, own].T
            _add_record(rows, fit, gain * missed[:, own].T, last_days, lead, known_days)
        is_read = ~np.isnan(parts.load[:, last_days])
        table[RegressionRow.LAST_READ] = (is_read.mean(axis=0) + is_read[-1]) / 2
        is_alive = running_mean(is_read.mean(axis=0, dtype=np.float32), 0.7) > 0.1
        table[RegressionRow.DAYS] = meter.days_read
        table = np.where(is_alive, table, 0)[..., -len(origins) :]
        return int(origins[0]), np.moveaxis(table, -1, 0).reshape(len(origins), len(RegressionRow), -1)

    def _design(self, row: int, hours: Hours, period: Period) -> Design:
        days, fitted = range(period.first, period.stop + self.leads + 3), period.monday - period.first
        start, stop = hours.start_of(days.start), hours.start_of(days.stop)
        day, clock = np.divmod(hours.cells[start:stop] - days.start * HOURS, HOURS)
        grid = (hours.by_local_day(days) - start).clip(max=stop - start - 1)
        features = self._calendar.get(None, lambda: self._local_calendar(hours)).features(days, fitted)
        values = np.zeros((len(self._inputs), stop - start), np.float32)
        for number, averaged in enumerate(self._inputs):
            stations = [hours.means(covariate.values[row * covariate.per_series]) for covariate in averaged]
            values[number] = fill_from_past(np.stack(stations)[:, start:stop], HOURS).mean(axis=0)
        covariates = CovariateFeatures.fit(values[:, : grid[fitted, 0]], self._has_temperature)
        forms = with_delays(covariates.standardised(values))
        columns = covariates.columns(forms, features.is_workday[day], days.start + day)
        hourly = np.array([column for column, _, _ in columns], np.float32).reshape(-1, stop - start).T[grid]
        penalties, owners = (np.array([column[at] for column in columns]) for at in (1, 2))
        tested = [np.flatnonzero(owners == number) for number in range(self._has_temperature, len(values))]
        equations = NormalEquations(features, hourly[:fitted], penalties, tested)
        return Design(start, day, clock, grid[:fitted], features, covariates, forms, hourly, equations)

    def _meter(self, row: int, hours: Hours, design: Design) -> Meter:
        load = self._loads.get((row, hours.first_step), lambda: hours.means(self._panel.load[row]))
        load, days = load[design.start : design.start + len(design.day)], design.days
        fitted, cells = load[design.fitted], design.day * HOURS + design.clock
        response, shares = design.equations.solve(fitted), 1 - np.isnan(fitted).mean(axis=1, dtype=np.float32)
        regular, special = (
            (days.values[:, own] @ response.by_day[:, own].T).ravel()[cells]
            for own in (slice(days.first_special), slice(days.first_special, None))
        )
        weather = (design.features.swapaxes(0, 1) @ response.by_covariate[..., None])[
            design.clock, design.day, 0
        ]
        named = days.values[:, days.first_named :] ** 2
        novelty = named @ (1 / (1 + shares @ named[: len(shares)]) ** 2)
        parts = Parts(load, regular, special, weather, np.float32(days.is_workday)[design.day])
        return Meter(response, parts, novelty[design.day], float(shares.sum()))

    def _weather_ahead(
        self, row: int, hours: Hours, design: Design, meter: Meter, ahead: np.ndarray, hours_ahead: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariates' effect and their novelty at [origins, hours], as each origin knew them."""
        if not hours_ahead or not any(covariate.issues for group in self._inputs for covariate in group):
            return meter.parts.weather[ahead], design.covariates.novelty(design.forms[0][:, ahead])
        first, held = ahead[:, 0], ahead[0] - ahead[0, 0]
        cutoffs = hours.step_at(design.start + first)
        seen = np.stack(
            [
                np.mean([self._as_known(covariate, row, cutoffs) for covariate in group], axis=0)
                for group in self._inputs
            ]
        )
        last_day = design.forms[0][:, first[:, None] - HOURS + np.arange(seen.shape[-1]) % HOURS]
        values = np.where(np.isnan(seen), last_day, design.covariates.standardised(seen))
        forms, day = with_delays(values, design.forms[..., first - 1, None])[..., held], design.day[ahead]
        columns = design.covariates.columns(
            forms, design.days.is_workday[day], hours.day_of(design.start) + day
        )
        coefficients = meter.response.by_covariate.T[:, design.clock[ahead]]
        effect = (np.stack([column for column, _, _ in columns]) * coefficients).sum(axis=0)
        return effect, design.covariates.novelty(forms[0])

    def _as_known(self, covariate: Covariate, row: int, cutoffs: np.ndarray) -> np.ndarray:
        """Return a covariate's [cutoffs, hours ahead]."""
        day = self._panel.grid.steps_per_day
        if covariate.issues:
            rows = np.full((len(cutoffs), 1), row * covariate.per_series)
            return hourly_means(covariate.seen_from(rows, cutoffs, self.leads * day, self._delay)[:, 0], day)
        values = np.append(covariate.values[row * covariate.per_series], np.float32(np.nan))
        return hourly_means(
            values[(cutoffs[:, None] + np.arange(self.leads * day)).clip(max=len(values) - 1)], day
        )

    def _weather_key(self, row: int) -> bytes:
        own = [covariate.values[row] for group in self._inputs for covariate in group if covariate.per_series]
        return blake2b(b"".join(values.tobytes() for values in own)).digest()

    def _local_calendar(self, hours: Hours) -> LocalCalendar:
        days, settings = range(hours.day_of(0), hours.day_of(-1)), self._settings
        return LocalCalendar.of(
            days,
            settings.country,
            dict.fromkeys(self._panel.holidays, "")
            if isinstance(self._panel.holidays, tuple)
            else self._panel.holidays,
            settings.calendar_version,
        )


def _period(first_day: int, last_day: int) -> Period:
    """Return the Period of a meter whose readings begin and, so far, end on these days."""
    latest = last_day - (last_day - FIRST_MONDAY) % DAYS_BETWEEN_FITS
    length = DAYS_BETWEEN_FITS if latest - first_day > DAYS_OF_WEEKLY_FITS else 7
    monday = last_day - (last_day - FIRST_MONDAY) % length
    return Period(max(first_day, monday - MOST_DAYS), monday, monday + length)


def _add_record(
    rows: np.ndarray, fit: Fit, weather_errors: np.ndarray, last_days: np.ndarray, lead: int, fitted: int
) -> None:
    """Fill in the rows about past errors. A forecast's error is known `lead` days after it was made."""
    errors, baseline_errors = (
        values[:, (last_days - lead).clip(0)] for values in (fit.errors, fit.baseline_errors)
    )
    is_known = np.float32(~np.isnan(errors) & (last_days >= lead))
    errors, baseline_errors = (np.where(is_known > 0, values, 0) for values in (errors, baseline_errors))
    sizes = np.abs(fit.errors[:, : fitted - lead])
    typical = np.nansum(sizes, axis=1, keepdims=True) / (~np.isnan(sizes)).sum(axis=1, keepdims=True).clip(1)

    def recent(values: np.ndarray, keep: float, prior: np.ndarray | float) -> np.ndarray:
        return np.asarray((running_mean(values, keep) + 0.01 * prior) / (running_mean(is_known, keep) + 0.01))

    rows[RegressionRow.TYPICAL_ERROR], rows[RegressionRow.LAST_ERROR] = typical, errors
    rows[RegressionRow.RECENT_ERROR] = recent(np.abs(errors), 0.93, typical)
    rows[RegressionRow.LATEST_ERROR] = recent(np.abs(errors), 0.7, typical).mean(axis=0)
    rows[RegressionRow.BASELINE_ERROR] = recent(np.abs(baseline_errors), 0.93, typical).mean(axis=0)
    rows[RegressionRow.BIAS] = recent(errors, 0.85, 0)
    squares = running_mean(np.pad(weather_errors**2, ((0, 0), (lead, 0)))[:, :-lead], 0.97)
    rows[RegressionRow.WEATHER_ERROR] = np.sqrt(squares)
