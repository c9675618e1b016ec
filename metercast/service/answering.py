"""From a request's fields to a forecast, on the one thread that runs the model."""

import asyncio
import json
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import pandas as pd

from metercast.config.options import Point
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.place import NO_LOCATION
from metercast.datamodules.messages import Message, as_flag
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.parsing import parse_value
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.settings import DataSettings
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.what_if import parse_changes
from metercast.service.current_model import CurrentModel
from metercast.service.guards import Limits, Metrics
from metercast.service.inputs import OPTIONS, TIMING, Fields, Form, from_form, from_json

MOST_CELLS = 5 * 10**7
"""The most meters by steps in one request, up to the end of its forecast."""
OF_THE_CONSUMERS = ("timezone", "country", "holidays", "location", *TIMING)
"""The service's own --data.* settings that are defaults for a request. The others describe its actuals."""
NO_WEATHER = Message(
    "This service fetches no weather, so send yours as a file. "
    "A service that is started with {option.allow_weather} takes a location."
)
Result = TypeVar("Result")


@dataclass(frozen=True)
class PendingRequest:
    """A request whose files have been read. It keeps its model, as the checkpoint may be replaced."""

    predictor: Predictor
    request: ForecastRequest
    panel: Panel


class ForecastWorker:
    """Runs the model for one request after another. More at once would only share the same cores."""

    def __init__(
        self, model: CurrentModel, given: Mapping[str, object], metrics: Metrics, limits: Limits
    ) -> None:
        self.model, self.limits, self._metrics = model, limits, metrics
        self._defaults = {name: value for name, value in given.items() if name in OF_THE_CONSUMERS}
        self.has_own_timing = bool(self._defaults.keys() & {"horizon", "issue_time"})
        self._thread = ThreadPoolExecutor(1, "forecast")

    async def in_turn(self, work: Callable[[], Result]) -> Result:
        return await asyncio.wrap_future(self._thread.submit(work))

    def fields_of(self, body: Form | bytes) -> Fields:
        """Return the settings that a request gives, with its tables in the place of paths."""
        return from_form(body, self.limits.unpacked_bytes) if isinstance(body, Form) else from_json(body)

    def read(self, fields: Fields) -> PendingRequest:
        options = {name: str(value) for name, value in fields.items() if name in OPTIONS}
        given = {name: value for name, value in fields.items() if name not in OPTIONS}
        if "location" in given and not self.limits.allow_weather:
            raise InputError(NO_WEATHER)
        predictor = self.model.get()
        settings = predictor.settings_for(self._defaults | given)
        if not (settings.location or self.limits.allow_weather):
            settings = replace(settings, location=NO_LOCATION)  # A table of meters could give coordinates.
        request = _request(settings, options)
        panel = predictor.read(request)
        if (cells := len(panel.series) * (panel.steps + Timing.of(settings, panel.grid).span)) > MOST_CELLS:
            message = Message(
                "The request has {cells:,} steps over all of its meters, and the limit is {most:,}. "
                "Send fewer meters or weeks, or use {command.predict}.",
                cells=cells,
                most=MOST_CELLS,
            )
            raise InputError(message)
        return PendingRequest(predictor, request, panel)

    def forecast(self, job: PendingRequest) -> Prediction:
        prediction = job.predictor.forecast(job.request, job.panel)
        for status, meters in pd.Series(prediction.status).value_counts().items():
            self._metrics.meters.labels(status).inc(meters)
        return prediction

    def answer_in_json(self, body: Form | bytes) -> str:
        job = self.read(self.fields_of(body))
        prediction = self.forecast(job)
        tables = {"forecast": prediction.table, "totals": None, **prediction.side_tables}
        repairs = [note.worded(as_flag) for note in prediction.notes]
        facts = {"repairs": repairs, "model": job.predictor.name_of(prediction.model), "unit": job.panel.unit}
        parts = {name: _rows(table) for name, table in tables.items()}
        parts |= {name: json.dumps(fact) for name, fact in facts.items()}
        return "{" + ",".join(f'"{name}":{text}' for name, text in parts.items()) + "}"


def _request(settings: DataSettings, options: Mapping[str, str]) -> ForecastRequest:
    return ForecastRequest(
        settings,
        ForecastTime(options.get("origin"), options.get("day"), options.get("max_age")),
        point=parse_value("point", Point, options.get("point", "median")),
        what_if=parse_changes(options.get("what_if")),
        daily=parse_value("daily", bool, options.get("daily", False)),
        monthly=parse_value("monthly", bool, options.get("monthly", False)),
        limit=parse_value("limit", float | None, options.get("limit")),
    )


def _with_iso_times(table: pd.DataFrame) -> pd.DataFrame:
    """pandas would write each time in UTC, and so lose its offset."""
    columns = {}
    for name, cells in table.select_dtypes(["datetime", "datetimetz"]).items():
        positions, times = pd.factorize(cells)
        columns[name] = pd.Categorical.from_codes(positions, [time.isoformat() for time in times])
    return table.assign(**columns)


def _rows(table: pd.DataFrame | None) -> str:
    return (
        "[]" if table is None else str(_with_iso_times(table).to_json(orient="records", double_precision=12))
    )
