"""The weather of some cells as covariates on a Panel's grid, with the notes that go with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from metercast.datamodules.covariates.place.geocoding import GridPoint
from metercast.datamodules.covariates.place.hours import (
    FIRST_ARCHIVED_DAY,
    FORECAST_DAYS,
    LONGEST_LEAD_DAYS,
    MOST_PAST_DAYS,
    TEMPERATURE,
    VARIABLES,
    HourlyWeather,
    Hours,
    Variable,
    issued_key,
    today,
)
from metercast.datamodules.covariates.place.service import KEY_VARIABLE, WeatherService
from metercast.datamodules.errors import list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.issued import IssuedValues
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.timegrid import HOUR, MINUTE, TimeGrid

UNAVAILABLE = "weather_unavailable"
"""The kind of the note that an outage or holes leave. A forecast with it is never `ok`, and never refused."""
CREDIT = "Weather data by Open-Meteo.com (https://open-meteo.com/), under CC BY 4.0."
FREE_USE = f"Its free service is for non-commercial use; set {KEY_VARIABLE} to use a paid key."


@dataclass(frozen=True)
class WeatherPeriod:
    steps: range
    """The steps to cover. Those before 0 become the covariates' `earlier` values."""
    vital: range
    """The steps in which a hole must be reported."""
    issued: range = range(0)
    """The steps that are scored, for which the forecasts of the time are wanted."""
    lead_days: int = 0
    """How long before a scored step its forecast may be made."""


@dataclass(frozen=True)
class WeatherRequest:
    cells: Sequence[GridPoint]
    grid: TimeGrid
    clock_zone: str
    """The zone of a grid that has none of its own, as one of whole days has not."""
    period: WeatherPeriod


@dataclass(frozen=True)
class PlaceWeather:
    covariates: list[Covariate] = field(default_factory=list)
    """One for each variable, with a row per cell. It may be all NaN."""
    notes: list[Note] = field(default_factory=list)
    failure: str | None = None


@dataclass(frozen=True)
class StepTimes:
    """Moments within each step, at most half an hour apart, in hours since 1970: [steps, moments]."""

    hours: np.ndarray

    @classmethod
    def of(cls, request: WeatherRequest, steps: range) -> "StepTimes":
        grid, starts = request.grid, request.grid.times(np.arange(steps.start, steps.stop))
        if starts.tz is None:
            starts = starts.tz_localize(request.clock_zone, ambiguous=False, nonexistent="shift_forward")
        moments = math.ceil(grid.resolution / (30 * MINUTE))
        within = (np.arange(moments) + 0.5) / moments * (grid.resolution / HOUR)
        return cls(starts.as_unit("s").asi8[:, None] / 3600 + within)

    @cached_property
    def days(self) -> range:
        """The days whose hours are needed. The last step needs the stamp at its end too."""
        return range(int(self.hours.min() // 24), math.ceil(self.hours.max()) // 24 + 1)

    def means(self, tables: Hours, key: str, variable: Variable) -> np.ndarray:
        """Return [cells, steps]: each step's mean, or NaN where an hour that it needs is missing."""
        stamps = np.arange(24 * self.days.start, 24 * self.days.stop)
        moments = np.ceil(self.hours) if variable.is_hourly_mean else self.hours
        columns = (table[key].reindex(stamps).to_numpy(np.float64) for table in tables.values())
        return np.array([np.interp(moments, stamps, column).mean(axis=1) for column in columns], np.float32)


def fetch_weather(request: WeatherRequest) -> PlaceWeather:
    """Return the best weather that is known for each step. An outage leaves gaps and a note."""
    service, times = WeatherService(), StepTimes.of(request, request.period.steps)
    source = HourlyWeather(service, request.cells)
    hours = source.observed(times.days)
    if (first_day := _first_recent_gap(hours, times.days)) is not None:
        hours = _filled(hours, source.forecast(first_day))
    holes, failure = _holes(request, hours), source.failure
    if first_day is not None:
        hours = _filled(hours, source.cached_forecast())
    covariates = [
        _covariate(variable, times.means(hours, variable.key, variable), request) for variable in VARIABLES
    ]
    notes = [Note("weather_credit", CREDIT if service.has_key else f"{CREDIT} {FREE_USE}")]
    if failure or holes:
        cause = failure or f"has no temperature for {holes}"
        is_mended = not _holes(request, hours)
        outcome = "Its earlier answers stand in." if is_mended else "Some or all of the weather is missing."
        notes.append(Note(UNAVAILABLE, f"The weather service {cause}. {outcome}", level="warning"))
    elif np.isnan(covariates[0].values).all():
        notes.append(Note(UNAVAILABLE, "The weather service has nothing for these dates.", level="warning"))
    if request.period.issued:
        covariates, told = _as_issued(covariates, source, request)
        notes += told
    return PlaceWeather(covariates, notes, failure)


def lacks_weather(panel: Panel) -> bool:
    """Tell whether the service failed to give all of this Panel's weather."""
    return any(note.kind == UNAVAILABLE for note in panel.notes)


def _first_recent_gap(observed: Hours, days: range) -> int | None:
    """Return the first day that the archive lacks and the forecast's endpoint has, if there is one."""
    recent = range(max(days.start, today() - MOST_PAST_DAYS), min(days.stop, today() + FORECAST_DAYS))
    stamps = np.arange(24 * recent.start, 24 * recent.stop)
    is_missing = np.any(
        [table[TEMPERATURE.key].reindex(stamps).isna() for table in observed.values()], axis=0
    )
    return int(stamps[is_missing][0] // 24) if is_missing.any() else None


def _filled(tables: Hours, beneath: Hours) -> Hours:
    return {cell: table.combine_first(beneath[cell]) for cell, table in tables.items()}


def _holes(request: WeatherRequest, hours: Hours) -> str:
    """Describe the vital steps that lack a temperature. The service has none after its forecast's end."""
    times = StepTimes.of(request, request.period.vital)
    is_served = times.hours[:, -1] < 24 * (today() + FORECAST_DAYS) - 1
    is_served &= times.hours[:, 0] >= 24 * FIRST_ARCHIVED_DAY
    is_hole = np.isnan(times.means(hours, TEMPERATURE.key, TEMPERATURE)).any(axis=0) & is_served
    return _describe_steps(request.grid, request.period.vital.start + np.flatnonzero(is_hole))


def _describe_steps(grid: TimeGrid, steps: np.ndarray) -> str:
    if not len(steps):
        return ""
    return f"{len(steps):,} of the steps from {grid.label(steps[0])} to {grid.label(steps[-1])}"


def _covariate(variable: Variable, values: np.ndarray, request: WeatherRequest) -> Covariate:
    first = request.period.steps.start
    from_zero = np.pad(values[:, max(0, -first) :], ((0, 0), (max(0, first), 0)), constant_values=np.nan)
    earlier = values[:, :-first] if first < 0 else None
    return Covariate(
        variable.name, from_zero, True, True, measure=variable.measure, earlier=earlier, from_place=True
    )


def _as_issued(
    covariates: list[Covariate], source: HourlyWeather, request: WeatherRequest
) -> tuple[list[Covariate], list[Note]]:
    """Give the covariates the forecasts of the time. Where the service has none, observations stand in."""
    leads, steps = np.arange(1, min(request.period.lead_days, LONGEST_LEAD_DAYS) + 1), request.period.issued
    times, failure = StepTimes.of(request, steps), source.failure
    hours, completed, is_observed = source.issued(times.days, len(leads)), [], {}
    for covariate, variable in zip(covariates, VARIABLES, strict=True):
        values = np.stack(
            [times.means(hours, issued_key(variable, lead), variable) for lead in leads.tolist()]
        )
        lead, row, step = np.nonzero(~np.isnan(values))
        made = steps.start + step - leads[lead] * request.grid.steps_per_day
        dated = IssuedValues.of(row, steps.start + step, made, values[lead, row, step])
        fallback = covariate.values.copy()
        fallback[:, steps.start : steps.stop][~np.isnan(values).any(axis=0)] = np.nan
        issues = (IssuedValues.undated(fallback), replace(dated, rows=np.arange(len(fallback))))
        completed.append(replace(covariate, issues=issues) if len(lead) else covariate)
        is_observed[variable.name] = ~np.isnan(fallback[:, steps.start : steps.stop]).all(axis=0)
    if not (names := [name for name, flags in is_observed.items() if flags.any()]):
        return completed, []
    period = _describe_steps(
        request.grid, steps.start + np.flatnonzero(np.any([*is_observed.values()], axis=0))
    )
    cause = f"The weather service {source.failure}, so there" if source.failure != failure else "There"
    text = (
        f"{cause} are no past forecasts of {list_names(names)} for {period}. Observations stand in, which "
        "flatters the scores and narrows the intervals."
    )
    return completed, [Note("weather_observed", text)]
