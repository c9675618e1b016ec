"""The weather's part of the regression, and the past years whose weather stands in for the unknown."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.long_range.days import YEAR, turn_of_year

COLD_KNOTS, WARM_KNOTS = (0.05, 0.25), (0.5, 0.75, 0.95)
"""The quantiles of the temperature at which the response to it may bend."""
HALF_LIVES_IN_DAYS = (0.25, 1.5)
"""A building still answers to the weather of the last hours and days."""
MOST_BEYOND_THE_SEEN = 1.0
"""How many deviations beyond the temperatures of the fit the response is extended. It stays flat then."""
LEAST_COVERAGE = 0.8
YEARS_FOR_WARMING = 10
MOST_SHIFT_IN_DAYS = 15


@dataclass(frozen=True)
class WeatherRecord:
    """The weather of one place, on all days from the earliest on record to the end of the horizon."""

    features: np.ndarray
    """[steps of a day, days, columns], NaN where the temperature is unknown."""
    years: np.ndarray
    """The first day of each past year that has weather, latest first. They begin on the cutoff's date."""

    @classmethod
    def of(cls, quantities: Mapping[str, np.ndarray], dates: np.ndarray, fitted: range) -> "WeatherRecord":
        """Turn weather into the columns of the regression.

        Args:
            quantities: The temperature and any other weather, each as [days, steps of a day].
            fitted: The days that the regression is fitted on. They end at the cutoff, and set the scales.
        """
        scaled = {name: _standardised(values, fitted) for name, values in quantities.items()}
        temperature = scaled.pop("temperature")
        years = _whole_years(temperature, fitted.stop)
        temperature = _in_todays_climate(temperature, years, fitted)
        low, high = np.nanmin(temperature[fitted]), np.nanmax(temperature[fitted])
        temperature = temperature.clip(low - MOST_BEYOND_THE_SEEN, high + MOST_BEYOND_THE_SEEN)
        recent, lasting = (_smoothed(temperature, days) for days in HALF_LIVES_IN_DAYS)
        columns = []
        for form in (temperature, recent, lasting):
            cold, warm = (np.nanquantile(form[fitted], knots) for knots in (COLD_KNOTS, WARM_KNOTS))
            columns += [
                form,
                *((knot - form).clip(0) for knot in cold),
                *((form - knot).clip(0) for knot in warm),
            ]
        if np.isfinite(temperature[fitted]).any(axis=1).sum() > LEAST_COVERAGE * YEAR:
            turn = 2 * np.pi * turn_of_year(dates)[:, None]
            columns += [0.5 * recent * wave(turn) for wave in (np.sin, np.cos)]
        for values in map(np.nan_to_num, scaled.values()):
            columns += [values, _smoothed(values, HALF_LIVES_IN_DAYS[0])]
            columns += [values * recent.clip(0), values * (-recent).clip(0)]
        return cls(np.stack([column.T for column in columns], axis=-1, dtype=np.float32), years)

    @property
    def is_known(self) -> np.ndarray:
        """[days, steps of a day]"""
        return np.asarray(~np.isnan(self.features[..., 0].T))

    def by_day(self) -> "WeatherRecord":
        """Return the means of the days, for a series with one value a day."""
        return replace(self, features=np.nanmean(self.features, axis=0, keepdims=True))

    def past_days(self, paths: int, days: int) -> np.ndarray:
        """Return [paths, days]: the past day whose weather each path takes for each day of the horizon.

        The paths take the years in turn, each shifted by some days (Hong, Wilson and Xie, 2014).
        """
        ahead, shifts = np.arange(days), np.linspace(-1, 1, paths)[:, None] * MOST_SHIFT_IN_DAYS
        years = self.years[(np.arange(paths)[:, None] - ahead // 365) % len(self.years)]
        return np.asarray(years + (ahead + shifts.round().astype(int)) % 365).clip(0)


def _whole_years(temperature: np.ndarray, today: int) -> np.ndarray:
    starts = today - np.round(YEAR * np.arange(1, today / YEAR + 1)).astype(int)
    known = np.isfinite(temperature).mean(axis=1)
    coverage = np.array([known[max(0, start) : max(0, start + 365)].sum() / 365 for start in starts])
    return starts[coverage >= LEAST_COVERAGE]


def _in_todays_climate(temperature: np.ndarray, years: np.ndarray, fitted: range) -> np.ndarray:
    """Add the warming since then to the years before the fit, if there are enough years to show it."""
    if len(years := years[years >= 0]) < YEARS_FOR_WARMING:
        return temperature
    per_day = np.polyfit(years, [np.nanmean(temperature[start : start + 365]) for start in years], 1)[0]
    days = np.arange(len(temperature))
    return np.asarray(temperature + np.where(days < fitted.start, per_day * (fitted.stop - days), 0)[:, None])


def _standardised(values: np.ndarray, days: range) -> np.ndarray:
    known = values[days][np.isfinite(values[days])]
    return (values - known.mean()) / (known.std() or 1) if len(known) else np.full_like(values, np.nan)


def _smoothed(values: np.ndarray, half_life_in_days: float) -> np.ndarray:
    half_life = half_life_in_days * max(values.shape[1], 2)  # A day's one value needs a longer memory.
    smoothed = pd.Series(values.ravel()).ewm(halflife=half_life).mean().to_numpy(np.float32)
    return np.where(np.isnan(values), np.nan, smoothed.reshape(values.shape))
