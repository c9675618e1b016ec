"""The steps of loading that a location adds: its zone and country before the load, and its weather after."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from metercast.datamodules.covariates.matching import Expected
from metercast.datamodules.covariates.place.geocoding import (
    Cell,
    Place,
    country_in,
    parse_coordinates,
    place_at,
    place_named,
)
from metercast.datamodules.covariates.place.hours import ARCHIVE_LATE_DAYS, VARIABLES, today
from metercast.datamodules.covariates.place.service import ServiceError, WeatherService
from metercast.datamodules.covariates.place.weather import UNAVAILABLE, WeatherRequest, fetch_weather
from metercast.datamodules.covariates.temperature import NOT_OUTDOOR, NOT_THE_AIR
from metercast.datamodules.errors import InputError
from metercast.datamodules.lengths import count_steps
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.days_off import known_country
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of
from metercast.datamodules.panel.quantities import Measure
from metercast.datamodules.panel.timegrid import DAY, iana_names
from metercast.datamodules.panel.zones import country_of_zone, zone_of_country
from metercast.datamodules.readers.columns import headers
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

    cell: Cell | None = None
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
    cells = [
        Cell.around(*panel.coordinates[m]) if m in panel.coordinates else site.cell for m in panel.series
    ]
    distinct = sorted({cell for cell in cells if cell})
    is_read = trained is None or any(_namesakes(variable.measure, trained) for variable in VARIABLES)
    if not (is_read and may_fetch(settings) and (distinct or site.failure)):
        return [], []
    zone = panel.grid.timezone or settings.timezone or site.timezone
    if site.failure and not (distinct and zone):
        return _without_weather(site.failure, trained, steps)
    if not zone and panel.grid.resolution < DAY:
        raise InputError(
            Message("The meters lie in several zones. Name that of the file with {data.timezone}.")
        )
    request = WeatherRequest(distinct, panel.grid, zone or "UTC", range(0), range(0))
    weather = fetch_weather(
        _for_forecast(request, panel, steps) if steps else _for_scoring(request, panel, settings)
    )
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
    rows = rows_of([str(cell) for cell in cells], [str(cell) for cell in distinct])
    return [covariate.for_rows(rows) for covariate in found], notes


def beneath(
    weather: Sequence[Covariate],
    own: Sequence[Covariate],
    trained: Mapping[str, Expected] | None,
    meters: int,
) -> list[Covariate]:
    """Give the place's covariates the names and units of a `trained` model's, or else of the user's `own`.

    So the user's weather wins where it has values, and a model that was trained on a file can use a place.
    """
    if not weather:
        return []
    others, layers = trained or {covariate.name: Expected.of(covariate) for covariate in reversed(own)}, []
    for covariate in weather:
        names = _namesakes(covariate.measure, others)
        if not names and not trained:
            layers.append(covariate)
        elif name := covariate.name if covariate.name in names else names[0] if len(names) == 1 else None:
            other, quantity = others[name], covariate.measure.quantity
            unit = other.measure.unit or (other.degrees if quantity == "temperature" else None)
            if not unit and quantity == "wind":
                continue  # Its values do not tell m/s from km/h or knots.
            layer = covariate.in_unit(unit) if unit and unit != covariate.measure.unit else covariate
            if other.per_series and not layer.per_series:
                layer = replace(layer, per_series=True).for_rows(np.zeros(meters, int))
            layers.append(replace(layer, name=name, measure=replace(layer.measure, unit=other.measure.unit)))
    return layers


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


def _outermost_cells(settings: SourceSettings) -> list[Cell]:
    """Return the table's cells furthest north, south, east and west. A checkpoint knows its table's zone."""
    if not settings.meters or settings.meters in settings.inherited:
        return []
    table = MeterTable.read(settings.meters, conventions_of(settings))
    cells = sorted(Cell.around(*position) for position in table.coordinates() if position)
    from_west = sorted(cells, key=lambda cell: cell.longitude)
    return sorted({*cells[:1], *cells[-1:], *from_west[:1], *from_west[-1:]})


def _for_forecast(request: WeatherRequest, panel: Panel, steps: ForecastSteps) -> WeatherRequest:
    day = panel.grid.steps_per_day
    first = max(0, min(steps.first, min(steps.cutoff, panel.steps) - HISTORY_DAYS * day))
    if steps.stop - steps.cutoff > LONGEST_SHORT_HORIZON_DAYS * day:
        first = min(0, steps.cutoff - YEARS_FOR_A_LONG_HORIZON * 366 * day)
    stop = max(steps.stop, first + 1, 1)
    return replace(
        request,
        steps=range(first, stop),
        vital=range(min(max(0, steps.cutoff - VITAL_DAYS * day), stop - 1), stop),
    )


def _for_scoring(request: WeatherRequest, panel: Panel, settings: SourceSettings) -> WeatherRequest:
    day, whole = panel.grid.steps_per_day, range(panel.steps)
    days = lead_days(settings, day)
    if days > LONGEST_SHORT_HORIZON_DAYS:
        return replace(request, steps=range(-YEARS_FOR_A_LONG_HORIZON * 366 * day, panel.steps), vital=whole)
    return replace(request, steps=range(panel.steps + days * day), vital=whole, issued=whole, lead_days=days)


def _is_observed(panel: Panel, steps: ForecastSteps) -> bool:
    start = panel.grid.start + steps.origin * panel.grid.resolution
    return steps.stop > steps.origin and start.timestamp() / 86_400 < today() - ARCHIVE_LATE_DAYS


def _namesakes(measure: Measure, others: Mapping[str, Expected]) -> list[str]:
    """Return the other covariates that measure the same."""
    unlike = (
        NOT_THE_AIR,
        NOT_OUTDOOR,
        "direction dir gust gusts qv2m specific sunshine dni dhi diffuse direct",
    )
    alike = (name for name, other in others.items() if other.measure.quantity == measure.quantity)
    return [name for name in alike if not headers.mentions(name, *unlike)]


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
