"""The covariates that a forecast saw, which the archive keeps to fill the lookbacks of later ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.errors import list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.issued import IssuedValues
from metercast.datamodules.panel.panel import Covariate, Panel, take_rows, take_steps
from metercast.datamodules.panel.quantities import Measure
from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.screening.weather.check import ForecastSteps
from metercast.datamodules.windows.windowed import WindowedData
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata

DAYS_BEYOND_THE_HORIZON = 7
"""So that a morning without a forecast leaves no gap, where the weather's forecast reached further."""
SCHEMA = pa.schema(
    {
        "covariate": pa.string(),
        "quantity": pa.string(),
        "unit": pa.string(),
        "known_ahead": pa.bool_(),
        "series": pa.list_(pa.string()),
        "start": pa.timestamp("us"),
        "values": pa.list_(pa.float32()),
    }
)


def weather_seen(data: WindowedData) -> pa.Table | None:
    """Return a row for each covariate's distinct course, with its meters unless all share it."""
    panel, cutoff, records = data.panel, int(data.wanted.cutoffs[0]), []
    first, ahead = (
        max(0, cutoff - data.history),
        data.span + DAYS_BEYOND_THE_HORIZON * panel.grid.steps_per_day,
    )
    # A customer without readings has only borrowed its weather.
    is_own = panel.observed.any(axis=1) | np.array([name not in panel.likes for name in panel.series])
    for covariate in panel.given_covariates or panel.covariates:
        values = take_steps(covariate.values, first, cutoff)
        if covariate.known_ahead:
            values = np.hstack([values, covariate.over_horizon(cutoff, ahead, data.timing.delay_steps)])
        rows_by_course: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(is_own).tolist() if covariate.per_series else [0]:
            rows_by_course.setdefault(values[row].tobytes(), []).append(row)
        facts = {"covariate": covariate.name, "known_ahead": covariate.known_ahead, **vars(covariate.measure)}
        facts["start"] = panel.grid.start + first * panel.grid.resolution
        for rows in rows_by_course.values():
            series = [panel.series[row] for row in rows] if covariate.per_series else None
            records.append(facts | {"series": series, "values": values[rows[0]]})
    return pa.Table.from_pylist(records, SCHEMA) if records else None


class KeptWeather:
    """Joins what the pieces of a fleet have seen, so that each distinct course is kept once."""

    def __init__(self) -> None:
        self._records: dict[tuple[str, bytes], dict[str, Any]] = {}

    def add(self, seen: pa.Table | None) -> None:
        if seen is None:
            return
        for facts, course in zip(seen.drop_columns("values").to_pylist(), seen["values"], strict=True):
            record = facts | {"values": (values := course.values.to_numpy().copy())}
            kept = self._records.setdefault((facts["covariate"], values.tobytes()), record)
            if kept is not record and facts["series"]:
                kept["series"] += facts["series"]

    @property
    def table(self) -> pa.Table | None:
        return pa.Table.from_pylist(list(self._records.values()), SCHEMA) if self._records else None


def fill_lookback(panel: Panel, archive: Archive, steps: ForecastSteps) -> Panel:
    """Fill the covariates' gaps before the origin from earlier issues, of which the latest wins.

    The horizon is never filled, as yesterday's forecast of the weather must not pass for today's.
    """
    cutoff, origin, grid = steps.cutoff, steps.origin, panel.grid
    first, filled = steps.first, dict[str, None]()
    covariates = {covariate.name: covariate for covariate in panel.covariates}

    def steps_read(covariate: Covariate) -> range:
        """Without any value of the horizon, none after the cutoff may hide that the weather is missing."""
        is_given = covariate.known_ahead and not np.isnan(covariate.values[:, origin:]).all()
        return range(first, max(first, origin if is_given else cutoff))

    def gaps(covariate: Covariate) -> int:
        return int(np.isnan(take_steps(covariate.values, first, steps_read(covariate).stop)).sum())

    start, stop = (grid.start + step * grid.resolution for step in (first, origin))
    for issue in reversed(archive.issues(start - DAYS_BEYOND_THE_HORIZON * DAY, stop)):
        if not any(map(gaps, covariates.values())):
            break
        for kept in _kept_by(issue, archive, panel):
            if name := find_name(kept.name, covariates):
                before = covariates[name]
                covariates[name] = _filled(before, kept, steps_read(before))
                filled |= {name: None} if gaps(covariates[name]) < gaps(before) else {}
    notes = (
        [Note("weather_from_archive", f"The archive fills gaps in the lookback's {list_names(filled, 4)}.")]
        if filled
        else []
    )
    return replace(panel, covariates=tuple(covariates.values())).noting(*notes)


def as_seen_by(issue: ForecastMetadata, archive: Archive, panel: Panel) -> Panel:
    """Give the Panel the covariates that an issue saw. Its own stay where the issue has none."""
    covariates = {covariate.name: covariate for covariate in panel.covariates}
    for kept in _kept_by(issue, archive, panel):
        own = covariates.get(kept.name)
        covariates[kept.name] = _filled(kept, own, range(own.values.shape[1])) if own else kept
    return replace(panel, covariates=tuple(covariates.values()))


def _kept_by(issue: ForecastMetadata, archive: Archive, panel: Panel) -> Iterator[Covariate]:
    """Yield an issue's covariates on the Panel's grid and rows."""
    table = archive.weather(issue) if issue.resolution == panel.grid.resolution else None
    for name, courses in table.to_pandas().groupby("covariate", sort=False) if table else ():
        course = courses.astype(object).where(courses.notna(), None).iloc[0]
        offset = (course["start"] - panel.grid.start) // panel.grid.resolution
        values = np.stack(courses["values"].tolist())
        values = take_steps(values, -offset, max(-offset, values.shape[1]))
        if per_series := course["series"] is not None:
            values = take_rows(values, _course_of_each(panel.series, courses["series"].tolist()))
        measure = Measure(course["quantity"], course["unit"])
        yield Covariate(str(name), values, bool(course["known_ahead"]), per_series, measure=measure)


def _course_of_each(series: Sequence[str], names_by_course: list[np.ndarray]) -> np.ndarray:
    courses = pd.Series(names_by_course).explode()
    return np.asarray(pd.Series(courses.index, courses).reindex(series, fill_value=-1))


def _filled(covariate: Covariate, source: Covariate, steps: range) -> Covariate:
    if source.per_series != covariate.per_series:
        return covariate
    if (unit := covariate.measure.unit) and source.measure.unit not in (None, unit):
        source = source.in_unit(unit)
    fill = take_steps(take_steps(source.values, steps.start, steps.stop), -steps.start, len(steps))
    values = take_steps(covariate.values, 0, max(covariate.values.shape[1], steps.stop))
    np.copyto(values[:, : steps.stop], fill, where=np.isnan(values[:, : steps.stop]))
    if not covariate.issues:
        return replace(covariate, values=values)
    # The steps from the cutoff to the origin are read from the issues. As the oldest, this hides no age.
    oldest = replace(IssuedValues.undated(fill), dated=True)
    return replace(covariate, values=values, issues=(oldest, *covariate.issues))
