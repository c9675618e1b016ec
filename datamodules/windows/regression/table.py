"""A meter's forecasts from one time of day on every day of a Period, with the record of their errors."""

from dataclasses import dataclass

import numpy as np

from metercast.datamodules.batch import EXPLAINED_DAYS, RegressionRow
from metercast.datamodules.windows.regression.autoregression import Autoregression, FirstStage, Fit
from metercast.datamodules.windows.regression.design import Design, MeterFit
from metercast.datamodules.windows.regression.hours import HOURS, running_mean

MOST_DAYS = 550
"""The days that the second stage learns from."""
RECENT_DAYS = 42
"""The days before a Period whose errors are on record."""


@dataclass(frozen=True)
class RegressionTable:
    first_origin: int
    values: np.ndarray
    """[origins, RegressionRow, hours ahead]"""
    explained: np.ndarray
    """The effect of special days and covariates at each hour, from EXPLAINED_DAYS before the first origin."""
    explained_ahead: np.ndarray
    """[origins, hours ahead]: the same, as each origin knew the covariates."""

    def at(self, origin: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one window's part of `Batch.regression` and of `Batch.explained`."""
        day = (origin - self.first_origin) // HOURS
        past = self.explained[day * HOURS : (day + EXPLAINED_DAYS) * HOURS]
        return self.values[day], np.concatenate([past, self.explained_ahead[day]])

    @classmethod
    def of(cls, design: Design, meter: MeterFit, time_of_day: int, hours_ahead: int) -> "RegressionTable":
        """`time_of_day` is an origin's hour modulo 24. No covariate is read beyond `hours_ahead`."""
        start, stop = (design.hours.start_of(day) + 1 for day in (design.period.monday, design.period.stop))
        origins = range(start + (time_of_day - start) % HOURS, stop, HOURS)
        fitted = min((origins[0] - design.span.start) // HOURS, MOST_DAYS)
        first, days = origins[0] - design.span.start - fitted * HOURS, fitted + len(origins) + design.leads

        def by_day(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values[first : first + days * HOURS].reshape(days, HOURS).T)

        parts = FirstStage(*map(by_day, vars(meter.parts).values()))
        last_days = np.arange(max(fitted - RECENT_DAYS, 1), fitted + len(origins)) - 1
        hours, ahead = (
            first + (last_days + 1) * HOURS,
            np.arange(design.leads * HOURS).clip(max=hours_ahead - 1),
        )
        weather, new_weather = design.weather_ahead(meter, hours, ahead)
        weather_errors = meter.parts.weather[hours[:, None] + ahead] - weather
        regression = Autoregression(parts, fitted)
        table = np.zeros((len(RegressionRow), design.leads, HOURS, len(last_days)), np.float32)
        for lead, rows in enumerate(table.swapaxes(0, 1), start=1):
            fit, own = regression.fit(lead), slice((lead - 1) * HOURS, lead * HOURS)
            gain = fit.gain[:, last_days]
            rows[RegressionRow.FORECAST] = fit.without_weather[:, last_days] + gain * weather[:, own].T
            rows[RegressionRow.WEATHER] = gain * (weather[:, own].T - fit.usual_weather[:, last_days])
            rows[RegressionRow.SPECIAL] = parts.special[:, last_days + lead]
            rows[RegressionRow.LAST_SPECIAL] = parts.special[:, last_days]
            rows[RegressionRow.NEW_DAY] = meter.novelty[hours + np.arange(own.start, own.stop)[:, None]]
            rows[RegressionRow.NEW_WEATHER] = new_weather[:, own].T
            _add_errors(rows, fit, gain * weather_errors[:, own].T, last_days, lead, fitted)
            rows[RegressionRow.SPECIAL_ERROR] = _on_special_days(
                fit.errors[:, : fitted - lead], parts.special[:, lead:fitted]
            )
        is_read = ~np.isnan(parts.load[:, last_days])
        table[RegressionRow.LAST_READ] = (is_read.mean(axis=0) + is_read[-1]) / 2
        table[RegressionRow.DAYS] = meter.days_read
        has_recent_readings = running_mean(is_read.mean(axis=0, dtype=np.float32), 0.7) > 0.1
        table = np.where(has_recent_readings[-len(origins) :], table[..., -len(origins) :], 0)
        values = np.moveaxis(table, -1, 0).reshape(len(origins), len(RegressionRow), -1).copy()
        past = np.arange(hours[-len(origins)] - EXPLAINED_DAYS * HOURS, hours[-1]).clip(0)
        explained = meter.parts.special[past] + meter.parts.weather[past]
        return cls(origins[0], values, explained, values[:, RegressionRow.SPECIAL] + weather[-len(origins) :])


def _on_special_days(errors: np.ndarray, special: np.ndarray) -> float:
    weights, sizes = np.abs(special).sum(axis=0), np.abs(errors)
    return float(np.fmax(sizes, 0).sum(axis=0) @ weights / ((sizes >= 0).sum(axis=0) @ weights + 1e-30))


def _add_errors(
    rows: np.ndarray, fit: Fit, weather_errors: np.ndarray, last_days: np.ndarray, lead: int, fitted: int
) -> None:
    """Fill in the rows about past errors. A forecast's error is known `lead` days after it was made."""
    errors, baseline_errors = (
        values[:, (last_days - lead).clip(0)] for values in (fit.errors, fit.baseline_errors)
    )
    is_known = (~np.isnan(errors) & (last_days >= lead)).astype(np.float32)
    errors, baseline_errors = (np.where(is_known > 0, values, 0) for values in (errors, baseline_errors))
    sizes = np.abs(fit.errors[:, : fitted - lead])
    typical = np.fmax(sizes, 0).sum(axis=1, keepdims=True) / (sizes >= 0).sum(
        axis=1, keepdims=True, dtype=np.float32
    ).clip(1)

    def recent(values: np.ndarray, keep: float, prior: np.ndarray | float) -> np.ndarray:
        return np.asarray((running_mean(values, keep) + 0.01 * prior) / (running_mean(is_known, keep) + 0.01))

    rows[RegressionRow.TYPICAL_ERROR], rows[RegressionRow.LAST_ERROR] = typical, errors
    rows[RegressionRow.RECENT_ERROR] = recent(np.abs(errors), 0.93, typical)
    rows[RegressionRow.LATEST_ERROR] = recent(np.abs(errors), 0.7, typical).mean(axis=0)
    rows[RegressionRow.BASELINE_ERROR] = recent(np.abs(baseline_errors), 0.93, typical).mean(axis=0)
    rows[RegressionRow.BIAS] = recent(errors, 0.85, 0)
    squares = running_mean(np.pad(weather_errors**2, ((0, 0), (lead, 0)))[:, :-lead], 0.97)
    rows[RegressionRow.WEATHER_ERROR] = np.sqrt(squares)
