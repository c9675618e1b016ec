"""The service's routes for programs."""

from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect

from metercast import __version__
from metercast.config.options import PredictOptions
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import as_flag
from metercast.datamodules.settings import SETTINGS as DATA_SETTINGS
from metercast.service.answering import ForecastWorker
from metercast.service.current_model import CurrentModel
from metercast.service.dashboard import Dashboard
from metercast.service.guards import Guards, Limits, Metrics
from metercast.service.inputs import OPTIONS, SETTINGS, TABLES, receive_body
from metercast.service.pages import add_pages
from metercast.storage.archive import Archive

Rows = list[dict[str, Any]]


class Forecast(BaseModel):
    forecast: Rows = Field(description="series, origin, timestamp, forecast, any quantiles, status and mean.")
    totals: Rows = Field(description="The same by group, with the counts meters, missing and not_ok.")
    notes: Rows = Field(description="series, status and reason: a row per finding against a meter.")
    daily: Rows | None = Field(None, description="With `daily`: each day's energy and peak.")
    monthly: Rows | None = Field(None, description="With `monthly`: the same by month, and for all of it.")
    repairs: list[str] = Field(description="Sentences on what was repaired or assumed.")
    model: str
    unit: str | None


class Health(BaseModel):
    status: str
    model: str
    version: str
    checkpoint_is_current: bool = Field(description="False while a changed checkpoint cannot be loaded.")


class Refusal(BaseModel):
    detail: str = Field(description="The cause and the remedy.")


def create_app(
    model: CurrentModel,
    given: Mapping[str, object],
    archive: Archive | None,
    token: str | None,
    limits: Limits,
) -> FastAPI:
    """`given` are the service's own --data.* settings."""
    dashboard, metrics = Dashboard(archive, given) if archive else None, Metrics()
    lifespan = dashboard.scoring_ahead if dashboard else None
    # FastAPI's own pages of documentation would load their scripts from the internet.
    app = FastAPI(title="metercast", version=__version__, docs_url=None, redoc_url=None, lifespan=lifespan)
    app.add_middleware(Guards, token=token, limits=limits, metrics=metrics)
    worker = ForecastWorker(model, given, metrics, limits)

    @app.exception_handler(InputError)
    async def refuse(_: Request, error: InputError) -> Response:
        return JSONResponse({"detail": error.message.worded(as_flag)}, 400)

    @app.exception_handler(ClientDisconnect)
    async def let_go(*_: object) -> Response:
        return Response(status_code=400)

    refusals: dict[int | str, dict[str, Any]] = {code: {"model": Refusal} for code in (400, 401, 413, 503)}

    @app.post("/v1/forecast", response_model=Forecast, responses=refusals, openapi_extra=_request_body())
    async def forecast(request: Request) -> Response:
        """Forecast every meter of the readings that are sent, as `metercast predict` does."""
        body = await receive_body(request)
        return Response(
            await worker.in_turn(lambda: worker.answer_in_json(body)), media_type="application/json"
        )

    @app.head("/health", include_in_schema=False)
    @app.get("/health")
    def health() -> Health:
        """Name the model that serves. This route needs no token."""
        name = model.get().name
        return Health(status="ok", model=name, version=__version__, checkpoint_is_current=not model.problem)

    @app.get("/metrics", response_class=Response)
    async def prometheus() -> Response:
        """Count requests, their times and the meters' statuses, for Prometheus."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    add_pages(app, worker, dashboard)
    return app


def _request_body() -> dict[str, Any]:
    helps = {name: DATA_SETTINGS[name].metadata["help"] for name in SETTINGS}
    helps |= {name: PredictOptions.flags()[name].metadata["help"] for name in OPTIONS}
    settings = {name: {"type": "string", "description": text} for name, text in helps.items()}
    file, rows = {"type": "string", "format": "binary"}, {"type": "array", "items": {"type": "object"}}
    forms: dict[str, dict[str, Any]] = {
        "multipart/form-data": dict.fromkeys(TABLES, file),
        "application/json": dict.fromkeys(TABLES, rows)
        | {"holidays": {"type": "array", "items": {"type": "string"}}},
    }
    content = {
        kind: {"schema": {"type": "object", "required": ["load"], "properties": tables | settings}}
        for kind, tables in forms.items()
    }
    return {"requestBody": {"required": True, "content": content}}
