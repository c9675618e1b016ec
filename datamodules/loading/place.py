"""The steps of loading that a location adds: its zone and country before the load, and its weather after."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.matching import Expected
from metercast.datamodules.covariates.place.geocoding import (
    GridPoint,
    Place,
    country_in,
    parse_coordinates,
    place_at,
    place_named,
)
from metercast.datamodules.covariates.place.hours import ARCHIVE_LATE_DAYS, FORECAST_DAYS, VARIABLES, today
from metercast.datamodules.covariates.place.naming import namesakes
from metercast.datamodules.covariates.place.service import ServiceError, WeatherService
from metercast.datamodules.covariates.place.weather import (
    UNAVAILABLE,
    WeatherPeriod,
    WeatherRequest,
    fetch_weather,
)
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.lengths import count_steps
from metercast.datamodules.messages import Message, count
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.days_off import known_country
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of
from metercast.datamodules.panel.timegrid import DAY, iana_names
from metercast.datamodules.panel.zones import country_of_zone, zone_of_country
from metercast.datamodules.readers.side_files.meters_file import MeterTable
from metercast.datamodules.readers.source import conventions_of
from metercast.datamodules.screening.weather.check import ForecastSteps
from metercast.datamodules.settings import DataSettings, SourceSettings

NO_LOCATION = "none"
"""Fetches nothing, even if the table of meters has coordinates."""
HISTORY_DAYS = 3 * 366
"""A forecast fetches the weather of this much of the load, or of all that its model reads."""
LONGEST_SHORT_HORIZON_DAYS, YEARS_FOR_A_LONG_HORIZON = 9, 30
VITAL_DAYS = 7
"""A hole in the weather changes a forecast's status if it is in the horizon, or so many days before it."""
MOST_MISSING_IN_TRAINING = 0.1


@dataclass(frozen=True)
class Site:
    """What the location says about the meters. The default says nothing."""

    cell: GridPoint | None = None
    """Where the meters are that have no coordinates of their own."""
    timezone: str | None = None
    country: str | None = None
    failure: str | None = None
    """Why the service could not say where the location is."""
    notes: tuple[Note, ...] = ()

    def applied_to(self, settings: SourceSettings) -> SourceSettings:
        return replace(settings, timezone=settings.timezone or self.timezone)


def may_fetch(settings: SourceSettings) -> bool:
    return (settings.location or "").strip().lower() != NO_LOCATION


def locate(settings: SourceSettings) -> Site:
    """Say where the meters are: by the location, the table of meters, or else the zone that is given."""
    site = _look_up(settings) if may_fetch(settings) else Site()
    if site.country or not settings.timezone:
        return site
    # A Panel of whole days keeps no zone, so its country is settled here.
    zone = iana_names().get(settings.timezone.strip().lower(), "")
    return replace(site, country=known_country(country_of_zone(zone)))


def _look_up(settings: SourceSettings) -> Site:
    cell = parse_coordinates(settings.location) if settings.location else None
    cells = [cell] if cell else [] if settings.location else _outermost_cells(settings)
    try:
        if settings.location and not cell:
            return _site_of(place_named(WeatherService(), settings.location))
        if not cells or (settings.timezone and settings.country):
            return _site_of(Place(cell)) if cell else Site()
        service = WeatherService()
        places = [place_at(service, corner) for corner in cells]
    except ServiceError as error:
        country = country_in(settings.location or "")
        return Site(cell, country and zone_of_country(country), country, str(error))
    zones, countries = {place.timezone for place in places}, {place.country for place in places}
    zone, country = (found.pop() if len(found) == 1 else None for found in (zones, countries))
    return _site_of(places[0]) if cell else Site(None, zone, country)


def weather_of(
    site: Site,
    panel: Panel,
    settings: SourceSettings,
    trained: Mapping[str, Expected] | None,
    steps: ForecastSteps | None,
) -> tuple[list[Covariate], list[Note]]:
    """Return each meter's weather: for a forecast that reads `steps`, or else for training and scoring."""
    own_cells = {meter: GridPoint.around(*position) for meter, position in panel.coordinates.items()}
    cells = [own_cells.get(meter, site.cell) for meter in panel.series]
    distinct = sorted({cell for cell in cells if cell})
    is_read = trained is None or any(namesakes(variable.measure, trained) for variable in VARIABLES)
    if not (is_read and may_fetch(settings) and (distinct or site.failure)):
        return [], []
    zone = panel.grid.timezone or settings.timezone or site.timezone
    if site.failure and not (distinct and zone):
        return _without_weather(site.failure, trained, steps)
    if not zone and panel.grid.resolution < DAY:
        raise InputError(
            Message("The meters lie in several zones. Name that of the file with {data.timezone}.")
        )
    period = _forecast_period(panel, steps) if steps else _scoring_period(panel, settings)
    weather = fetch_weather(WeatherRequest(distinct, panel.grid, zone or "UTC", period))
    missing = np.isnan(weather.covariates[0].values[:, : panel.steps]).mean()
    if weather.failure and not steps and missing > MOST_MISSING_IN_TRAINING:
        raise _cannot_score(weather.failure)
    # A trained model needs all of its covariates, even if they are empty.
    found = [c for c in weather.covariates if trained or not np.isnan(c.values[:, : panel.steps]).all()]
    notes = weather.notes
    if steps and found and _is_observed(panel, steps):
        text = "The horizon is long past, so the forecast knows the weather that came."
        notes = [*notes, Note("weather_observed", text)]
    if not panel.coordinates:
        return [replace(covariate, per_series=False) for covariate in found], notes
    named = list_names((f"({cell})" for cell in distinct), 3)
    text = f"The table of meters gives {count(len(distinct), 'place')}: {named}."
    rows = rows_of([str(cell) for cell in cells], [str(cell) for cell in distinct])
    return [covariate.for_rows(rows) for covariate in found], [Note("place", text), *notes]


def lead_days(settings: SourceSettings, steps_per_day: int) -> int:
    """Return the days from the moment when a forecast is made to the end of its horizon."""
    if not isinstance(settings, DataSettings):
        return 1
    if settings.issue_time:
        return settings.days_ahead + 1
    return math.ceil(count_steps("horizon", settings.horizon or "1d", steps_per_day) / steps_per_day)


def _site_of(place: Place) -> Site:
    where = f"{place.name} ({place.cell})" if place.name else str(place.cell)
    note = Note(
        "place", f"The location is {where}" + (f", in the zone {place.timezone}." if place.timezone else ".")
    )
    return Site(place.cell, place.timezone, place.country, notes=(note,))


def _outermost_cells(settings: SourceSettings) -> list[GridPoint]:
    """Return the table's cells furthest north, south, east and west. A checkpoint knows its table's zone."""
    if not settings.meters or settings.meters in settings.inherited:
        return []
    table = MeterTable.read(settings.meters, conventions_of(settings))
    cells = sorted(GridPoint.around(*position) for position in table.coordinates() if position)
    from_west = sorted(cells, key=lambda cell: cell.longitude)
    return sorted({*cells[:1], *cells[-1:], *from_west[:1], *from_west[-1:]})


def _forecast_period(panel: Panel, steps: ForecastSteps) -> WeatherPeriod:
    day, served = panel.grid.steps_per_day, pd.Timestamp(today() + FORECAST_DAYS + 1, unit="D")
    stop = max(1, min(steps.stop, (served - panel.grid.start) // panel.grid.resolution))
    first = max(0, min(steps.first, min(steps.cutoff, panel.steps) - HISTORY_DAYS * day))
    if steps.stop - steps.cutoff > LONGEST_SHORT_HORIZON_DAYS * day:
        first = min(0, steps.cutoff - YEARS_FOR_A_LONG_HORIZON * 366 * day)
    vital = range(max(0, min(steps.cutoff, stop) - VITAL_DAYS * day), stop)
    return WeatherPeriod(range(min(first, stop - 1), stop), vital)


def _scoring_period(panel: Panel, settings: SourceSettings) -> WeatherPeriod:
    day, whole = panel.grid.steps_per_day, range(panel.steps)
    if (days := lead_days(settings, day)) > LONGEST_SHORT_HORIZON_DAYS:
        return WeatherPeriod(range(-YEARS_FOR_A_LONG_HORIZON * 366 * day, panel.steps), vital=whole)
    return WeatherPeriod(range(panel.steps + days * day), vital=whole, issued=whole, lead_days=days)


def _is_observed(panel: Panel, steps: ForecastSteps) -> bool:
    start = panel.grid.start + steps.origin * panel.grid.resolution
    return steps.stop > steps.origin and start.timestamp() / 86_400 < today() - ARCHIVE_LATE_DAYS


def _without_weather(
    failure: str, trained: Mapping[str, Expected] | None, steps: ForecastSteps | None
) -> tuple[list[Covariate], list[Note]]:
    if not steps:
        raise _cannot_score(failure)
    gaps = np.full((1, 1), np.nan, np.float32)
    empty = [Covariate(v.name, gaps, True, measure=v.measure, from_place=True) for v in VARIABLES if trained]
    text = f"The weather service {failure}, so the location is unknown and has no weather."
    return empty, [Note(UNAVAILABLE, text, level="warning")]


def _cannot_score(failure: str) -> InputError:
    remedy = Message("Try again later, or give the weather as {data.covariates} with {data.location:none}.")
    return InputError(f"The weather service {failure}, and too little of the weather is cached. " + remedy)
