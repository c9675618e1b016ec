"""From a request's fields to a forecast, on the one thread that runs the model."""

import asyncio
import json
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd
from starlette.requests import Request as HttpRequest

from metercast.config.options import Point
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import as_flag
from metercast.datamodules.parsing import parse_value
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.preparation.schedule import Timing
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.what_if import parse_changes
from metercast.service.current_model import CurrentModel
from metercast.service.guards import Limits, Metrics
from metercast.service.inputs import OPTIONS, TIMING, Fields, Form, from_form, from_json, receive_body

MOST_CELLS = 5 * 10**7
"""Of a request's meters by steps, those up to the forecast's end included."""
OF_THE_CONSUMERS = ("timezone", "country", "holidays", *TIMING)
"""The service's own --data.* settings that are defaults for a request. The others describe its actuals."""
Result = TypeVar("Result")


@dataclass(frozen=True)
class Answer:
    model: str
    prediction: Prediction
    sources: list[str]
    repairs: list[str]

    def tables(self) -> dict[str, pd.DataFrame | None]:
        return {"forecast": self.prediction.table, "totals": None, **self.prediction.side_tables}

    def to_json(self) -> str:
        facts = {"repairs": self.repairs, "model": self.model, "unit": self.prediction.data.panel.unit}
        parts = {name: _rows(table) for name, table in self.tables().items()}
        parts |= {name: json.dumps(fact) for name, fact in facts.items()}
        return "{" + ",".join(f'"{name}":{text}' for name, text in parts.items()) + "}"


class ForecastWorker:
    """Runs the model for one request after another. More at once would only share the same cores."""

    def __init__(
        self, model: CurrentModel, given: Mapping[str, object], metrics: Metrics, limits: Limits
    ) -> None:
        self.model, self._metrics, self._limits = model, metrics, limits
        self._defaults = {name: value for name, value in given.items() if name in OF_THE_CONSUMERS}
        self._thread = ThreadPoolExecutor(1, "forecast")

    async def in_turn(self, work: Callable[[], Result]) -> Result:
        return await asyncio.wrap_future(self._thread.submit(work))

    async def answer(self, request: HttpRequest, render: Callable[[Answer], Result]) -> Result:
        body = await receive_body(request)
        return await self.in_turn(lambda: render(self._forecast(self.fields_of(body))))

    def fields_of(self, body: Form | bytes) -> Fields:
        """Return the settings that a request gives, with its tables in the place of paths."""
        return from_form(body, self._limits.unpacked_bytes) if isinstance(body, Form) else from_json(body)

    def _forecast(self, fields: Fields) -> Answer:
        options = {name: str(fields.pop(name)) for name in OPTIONS if name in fields}
        point = parse_value("point", Point, options.get("point", "median"))
        daily = parse_value("daily", bool, options.get("daily", False))
        predictor, changes = self.model.get(), parse_changes(options.get("what_if"))
        settings = predictor.settings_for(self._defaults | fields)
        request = ForecastRequest(
            settings,
            ForecastTime(options.get("origin"), options.get("day"), options.get("max_age")),
            point=point,
            what_if=changes,
            daily=daily,
        )
        panel = predictor.read(request)
        if (cells := len(panel.series) * (panel.steps + Timing.of(settings, panel.grid).span)) > MOST_CELLS:
            problem = (
                f"The request has {cells:,} steps over all of its meters, and the limit is {MOST_CELLS:,}"
            )
            raise InputError(f"{problem}. Send fewer meters or weeks, or use `metercast predict`.")
        prediction = predictor.forecast(request, panel)
        for status, meters in pd.Series(prediction.status).value_counts().items():
            self._metrics.meters.labels(status).inc(meters)
        repairs = [note.worded(as_flag) for note in prediction.notes]
        return Answer(predictor.name, prediction, list(panel.sources), repairs)


def with_iso_times(table: pd.DataFrame) -> pd.DataFrame:
    """pandas would write each time in UTC, and so lose its offset."""
    columns = {}
    for name, cells in table.select_dtypes(["datetime", "datetimetz"]).items():
        positions, times = pd.factorize(cells)
        columns[name] = pd.Categorical.from_codes(positions, [time.isoformat() for time in times])
    return table.assign(**columns)


def _rows(table: pd.DataFrame | None) -> str:
    return (
        "[]" if table is None else str(with_iso_times(table).to_json(orient="records", double_precision=12))
    )
