"""Hourly weather of some cells: from the cache, and from the service only where the cache lacks it.

Each table has a row per hour since 1970 in UTC, and a column per variable. Days count from 1970 too.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.place import cache
from metercast.datamodules.covariates.place.geocoding import GridPoint
from metercast.datamodules.covariates.place.service import (
    ARCHIVE,
    FORECAST,
    FREE_CALLS_A_MINUTE,
    PREVIOUS_RUNS,
    Endpoint,
    ServiceError,
    WeatherService,
)
from metercast.datamodules.notes import log
from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.quantities import AIR_IN_CELSIUS, Measure


@dataclass(frozen=True)
class Variable:
    name: str
    """The covariate's name."""
    key: str
    """The service's name."""
    measure: Measure
    limits: tuple[float, float]
    is_hourly_mean: bool = False
    """Whether a value is the mean of the hour before its stamp. The others are instants."""


TEMPERATURE = Variable("temperature", "temperature_2m", Measure("temperature", "°C"), AIR_IN_CELSIUS)
VARIABLES = (
    TEMPERATURE,
    Variable("humidity", "relative_humidity_2m", Measure("humidity", "%"), (0, 110)),
    Variable("radiation", "shortwave_radiation", Measure("radiation", "W/m²"), (-10, 1500), True),
    Variable("wind", "wind_speed_10m", Measure("wind", "m/s"), (0, 120)),
)
FIRST_ARCHIVED_DAY, FIRST_ISSUED_DAY = (
    np.array(["1940-01-01", "2024-01-01"], "datetime64[D]").astype(int).tolist()
)
ARCHIVE_LATE_DAYS, FORECAST_DAYS, MOST_PAST_DAYS, LONGEST_LEAD_DAYS = 5, 16, 92, 7
MOST_CELLS_A_REQUEST = 100
MOST_GAPS_A_CELL = 4
MOST_DAYS_A_REQUEST = 3660
Hours = dict[GridPoint, pd.DataFrame]


def today() -> int:
    return int(time.time() // 86_400)


def issued_key(variable: Variable, lead: int) -> str:
    return f"{variable.key}_previous_day{lead}"


class HourlyWeather:
    """The weather of some cells. A failure of the service raises nothing, and is kept in `failure`."""

    def __init__(self, service: WeatherService, cells: Sequence[GridPoint]) -> None:
        self._service, self._cells = service, cells
        self.failure: str | None = None

    def observed(self, days: range) -> Hours:
        """Return the archive's weather. Days with holes are asked for again."""
        days = range(max(days.start, FIRST_ARCHIVED_DAY), min(days.stop, today() - ARCHIVE_LATE_DAYS))
        return self._completed("observed", ARCHIVE, [v.key for v in VARIABLES], days, holes_count=True)

    def issued(self, days: range, leads: int) -> Hours:
        """Return what was forecast 1 to `leads` days before each hour. Holes in these are never filled."""
        days = range(max(days.start, FIRST_ISSUED_DAY), min(days.stop, today() + 1))
        keys = [issued_key(variable, lead + 1) for lead in range(leads) for variable in VARIABLES]
        return self._completed(f"issued{leads}", PREVIOUS_RUNS, keys, days, holes_count=False)

    def forecast(self, first_day: int) -> Hours:
        """Return the service's present forecast, from a recent day on. It is also cached for an outage."""
        past_days = min(max(today() - first_day, 0), MOST_PAST_DAYS)
        keys, period = [v.key for v in VARIABLES], {"past_days": past_days, "forecast_days": FORECAST_DAYS}
        fresh = dict(self._download(FORECAST, self._cells, keys, period, past_days + FORECAST_DAYS))
        for cell, cached in self.cached_forecast().items():
            if cell in fresh:
                kept = fresh[cell].combine_first(cached).loc[24 * (today() - MOST_PAST_DAYS) :]
                cache.write_hours(f"forecast_{cell}", kept)
        return {cell: fresh.get(cell, _no_hours(keys)) for cell in self._cells}

    def cached_forecast(self) -> Hours:
        return self._cached("forecast", [variable.key for variable in VARIABLES])

    def _cached(self, kind: str, keys: Sequence[str]) -> Hours:
        tables = {cell: cache.read_hours(f"{kind}_{cell}") for cell in self._cells}
        return {cell: _no_hours(keys) if table is None else table for cell, table in tables.items()}

    def _completed(
        self, kind: str, endpoint: Endpoint, keys: list[str], days: range, holes_count: bool
    ) -> Hours:
        """Fetch the days that the cache lacks. Cells that lack the same days share a request."""
        tables, cells_by_gap = self._cached(kind, keys), defaultdict(list)
        for cell, table in tables.items():
            known = table.index[table[keys[0]].notna()] if holes_count else table.index
            for gap in _missing_days(known.to_numpy(), days):
                cells_by_gap[gap].append(cell)
        for gap, cells in cells_by_gap.items():
            first, last = (str(np.datetime64(day, "D")) for day in (gap[0], gap[-1]))
            log.info(f"Fetching the {'weather' if holes_count else 'past forecasts'} from {first} to {last}")
            for cell, hours in self._download(
                endpoint, cells, keys, {"start_date": first, "end_date": last}, len(gap)
            ):
                tables[cell] = hours.combine_first(tables[cell])
                cache.write_hours(f"{kind}_{cell}", tables[cell].loc[: 24 * today() - 1])
        return tables

    def _download(
        self,
        endpoint: Endpoint,
        cells: Sequence[GridPoint],
        keys: list[str],
        period: Mapping[str, str | int],
        days: int,
    ) -> Iterator[tuple[GridPoint, pd.DataFrame]]:
        # The service counts a call for each place, two weeks and ten variables.
        cost = max(1, days / 14) * max(1, len(keys) / 10)
        size = min(max(1, int(FREE_CALLS_A_MINUTE / cost)), MOST_CELLS_A_REQUEST)
        for first in range(0, len(cells), size):
            batch = cells[first : first + size]
            query = {
                "latitude": ",".join(str(cell.latitude) for cell in batch),
                "longitude": ",".join(str(cell.longitude) for cell in batch),
                "hourly": ",".join(keys),
                "timeformat": "unixtime",
                "wind_speed_unit": "ms",
                **period,
            }
            try:
                tables = _tables(self._service.get(endpoint, query, cost * len(batch)), keys, len(batch))
            except ServiceError as error:
                self.failure = self.failure or str(error)
                return
            yield from zip(batch, tables, strict=True)


def _missing_days(known_hours: np.ndarray, days: range) -> list[range]:
    """Return the days that are not whole, as periods to request. The latest matter most, and come first."""
    within = known_hours[(known_hours >= 24 * days.start) & (known_hours < 24 * days.stop)]
    is_missing = np.bincount(within // 24 - days.start, minlength=len(days)) < 24
    gaps = [days[first:stop] for first, stop in runs(is_missing)]
    if len(gaps) > MOST_GAPS_A_CELL:
        gaps = [range(gaps[0].start, gaps[-1].stop)]
    return [
        gap[max(0, stop - MOST_DAYS_A_REQUEST) : stop]
        for gap in reversed(gaps)
        for stop in range(len(gap), 0, -MOST_DAYS_A_REQUEST)
    ]


def _tables(reply: Any, keys: list[str], cells: int) -> list[pd.DataFrame]:
    """Return a table per place of the reply, with NaN for what is absent or impossible."""
    places = reply if isinstance(reply, list) else [reply]
    try:
        tables = [pd.DataFrame(place["hourly"]).set_index("time").reindex(columns=keys) for place in places]
        tables = [table.astype(np.float32).set_axis(table.index.astype(np.int64) // 3600) for table in tables]
    except (KeyError, TypeError, ValueError):
        tables = []
    if len(tables) != cells or not all(table.index.is_unique for table in tables):
        raise ServiceError("sent a reply that could not be read")
    lows, highs = np.array([next(v.limits for v in VARIABLES if key.startswith(v.key)) for key in keys]).T
    return [table.where((table >= lows) & (table <= highs)).sort_index() for table in tables]


def _no_hours(keys: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(index=pd.Index([], np.int64), columns=keys, dtype=np.float32)
