"""All that the meters of a Panel share in a forecast from one cutoff: the days, calendar and weather."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from metercast.datamodules.covariates.temperature import air_temperatures_in
from metercast.datamodules.panel.panel import Covariate, Panel, take_steps
from metercast.datamodules.panel.quantities import convert
from metercast.long_range.days import YEAR, DayCalendar, DayLayout
from metercast.long_range.meter_model import DAYS_FOR_SEASONS, FEWEST_DAYS
from metercast.long_range.simulation import Simulation, simulate
from metercast.long_range.weather import LEAST_COVERAGE, WeatherRecord

YEARS_OF_LOAD, YEARS_OF_WEATHER = 5, 30
OTHER_WEATHER = ("humidity", "radiation", "wind")


def temperature_units(panel: Panel, named: Sequence[str]) -> dict[str, str]:
    """Return the unit of each temperature of the air, or of each one `named`, known ahead or not."""
    covariates = tuple(replace(covariate, known_ahead=True) for covariate in panel.covariates)
    return air_temperatures_in(replace(panel, covariates=covariates), named)


def weather_covariates(panel: Panel, temperatures: Collection[str]) -> tuple[Covariate, ...]:
    """Return the covariates that the regression reads. Without a temperature it reads none."""
    return tuple(
        covariate
        for covariate in (panel.covariates if temperatures else ())
        if covariate.name in temperatures or covariate.measure.quantity in OTHER_WEATHER
    )


class Origin:
    """Simulates any meter over `span` steps from `cutoff`. It reads no load from the cutoff on."""

    def __init__(
        self,
        panel: Panel,
        cutoff: int,
        span: int,
        country: str | None,
        delay: int,
        temperature: Sequence[str],
    ) -> None:
        """`temperature` names the covariates that are the air's. If it is empty, their names tell."""
        self.panel, self.cutoff, self._span, self._delay = panel, cutoff, span, delay
        self._units, year = temperature_units(panel, temperature), round(YEAR * panel.grid.steps_per_day)
        self._first_reading = max(0, min(cutoff, panel.steps) - YEARS_OF_LOAD * year)
        earlier = [
            covariate.earlier.shape[1] for covariate in panel.covariates if covariate.earlier is not None
        ]
        first = max(-max(earlier, default=0), cutoff - YEARS_OF_WEATHER * year) if self._units else cutoff
        self._days = DayLayout.of(panel.grid, range(min(first, self._first_reading), cutoff + span))
        self._past = range(self._days.day_of(self._first_reading), self._days.day_of(cutoff) + 1)
        self.calendar = DayCalendar(self._days.dates[self._past.start :], country, panel.holidays)
        self._last_weather: tuple[int, WeatherRecord | None] | None = None

    @property
    def horizon_days(self) -> int:
        return len(self._days.dates) - self._past[-1]

    def simulate(self, row: int) -> Simulation | None:
        """Return a meter's steps from the cutoff, or None if it has too few readings."""
        load = self._load(row)
        if not (by_day := simulate(load, self.calendar, self._usable_weather(row, load))):
            return None
        cells = self._days.cells[-self._span :] - self._past[-1] * self._days.width
        arrays = (by_day.median, by_day.mean, by_day.paths)
        return Simulation(*(array.reshape(*array.shape[:-2], -1)[..., cells] for array in arrays))

    def has_unseen_seasons(self, row: int) -> bool:
        """Return whether the horizon reaches a time of the year of which the meter has no readings."""
        seen = self.calendar.seasons_seen(np.isfinite(self._load(row)).any(axis=1))
        return bool(np.count_nonzero(~seen[len(self._past) :]) > FEWEST_DAYS)

    def weather_in_use(self, row: int) -> tuple[int, int] | None:
        """Return the days of the horizon whose weather is given, and the past years that serve for others."""
        if not (weather := self._usable_weather(row, self._load(row))):
            return None
        return int(weather.is_known[self._past[-1] :].any(axis=1).sum()), len(weather.years)

    def _load(self, row: int) -> np.ndarray:
        readings = self.panel.load[row, self._first_reading : self.cutoff]
        return self._days.fold(readings, self._first_reading)[self._past.start : self._past.stop]

    def _usable_weather(self, row: int, load: np.ndarray) -> WeatherRecord | None:
        """Return the meter's weather if it covers enough readings, and the horizon or a year to stand in."""
        place = row if any(covariate.per_series for covariate in self.panel.covariates) else 0
        if not self._last_weather or self._last_weather[0] != place:
            self._last_weather = place, self._weather(place)
        if not (weather := self._last_weather[1]):
            return None
        has_weather, has_load = weather.is_known.max(axis=1), np.isfinite(load).any(axis=1)
        needed = min(DAYS_FOR_SEASONS, LEAST_COVERAGE * has_load.sum())
        covers_horizon = len(weather.years) or has_weather[self._past[-1] :].mean() >= LEAST_COVERAGE
        return weather if covers_horizon and has_weather[self._past][has_load].sum() >= needed else None

    def _weather(self, row: int) -> WeatherRecord | None:
        """Where several covariates measure one quantity, the regression reads their mean."""
        courses: dict[str, list[np.ndarray]] = {}
        for covariate in weather_covariates(self.panel, self._units):
            course, unit = self._course(covariate, row), self._units.get(covariate.name)
            quantity = "temperature" if unit else str(covariate.measure.quantity)
            if np.isfinite(course).any():
                courses.setdefault(quantity, []).append(convert(course, unit, "°C") if unit else course)
        first = self._days.steps.start
        folded = {name: self._days.fold(_mean(arrays), first) for name, arrays in courses.items()}
        if "temperature" not in folded or np.isnan(folded["temperature"][self._past[:-1]]).all():
            return None
        return WeatherRecord.of(folded, self._days.dates, self._past[:-1])

    def _course(self, covariate: Covariate, row: int) -> np.ndarray:
        """Return a covariate's values for all steps, of which those from the cutoff on may be unknown."""
        own, first = covariate.for_rows(np.array([row])), self._days.steps.start
        course = take_steps(own.values, first, self.cutoff + self._span)[0]
        if own.earlier is not None and first < 0:
            course[:-first] = take_steps(own.earlier, own.earlier.shape[1] + first, own.earlier.shape[1])[0]
        course[-self._span :] = (
            own.over_horizon(self.cutoff, self._span, self._delay)[0] if own.known_ahead else np.nan
        )
        return course


def _mean(arrays: list[np.ndarray]) -> np.ndarray:
    return np.asarray(np.ma.masked_invalid(arrays).mean(axis=0).filled(np.nan))
