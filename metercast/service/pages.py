"""The routes of the pages. Each is a frame that asks for its parts under /pages, which is no public route."""

from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import Any, Literal
from urllib.parse import urlencode

import jinja2
from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import FileResponse, HTMLResponse
from fastapi.staticfiles import StaticFiles
from starlette.concurrency import run_in_threadpool

from metercast.datamodules.errors import InputError
from metercast.monitoring.monitor import NothingToScore
from metercast.reports.terminal import format_figure, format_share
from metercast.service.answering import ForecastWorker
from metercast.service.dashboard import Dashboard
from metercast.service.explaining import explanation_facts
from metercast.service.upload_page import asked_for, form_fields, in_the_pages_words, result_facts

Kind = Literal["meter", "total"]


def add_pages(app: FastAPI, desk: ForecastWorker, dashboard: Dashboard | None) -> None:
    pages, page = app.router, partial(_render, has_archive=bool(dashboard))

    @pages.get("/plotly.js", include_in_schema=False)
    def plotly() -> Response:
        script = files("plotly").joinpath("package_data", "plotly.min.js")
        return FileResponse(
            str(script), media_type="text/javascript", headers={"Cache-Control": "max-age=86400"}
        )

    @pages.get("/forecast", include_in_schema=False)
    def upload() -> Response:
        return page("upload", fields=form_fields(), model=desk.model.get().name)

    @pages.get("/", include_in_schema=False)
    def home() -> Response:
        return page("home") if dashboard else upload()

    @pages.post("/pages/forecast", include_in_schema=False)
    async def result(request: Request) -> Response:
        try:
            return await desk.answer(request, lambda answer: _render("result", **result_facts(answer)))
        except InputError as error:
            return _render("problem", 400, message=in_the_pages_words(str(error)), asks=asked_for(str(error)))

    if dashboard:
        _add_dashboard(pages, desk, dashboard)
    app.mount("/static", StaticFiles(packages=[("metercast.service", "static")]))


def _add_dashboard(pages: APIRouter, desk: ForecastWorker, dashboard: Dashboard) -> None:
    @pages.get("/series", include_in_schema=False)
    def series_page(name: str, kind: Kind = "meter") -> Response:
        return _render("series_page", has_archive=True, name=name, is_total=kind == "total")

    @pages.get("/pages/overview", include_in_schema=False)
    def overview() -> Response:
        return _part("overview", dashboard.overview)

    @pages.get("/pages/search", include_in_schema=False)
    def search(text: str = "") -> Response:
        return _part("matches", partial(dashboard.search, text))

    @pages.get("/pages/series", include_in_schema=False)
    def series(name: str, kind: Kind = "meter") -> Response:
        is_total = kind == "total"
        return _part(
            "series", lambda: dashboard.series(name, is_total) | {"name": name, "is_total": is_total}
        )

    @pages.get("/pages/explanation", include_in_schema=False)
    async def explanation(name: str, origin: str, kind: Kind = "meter") -> Response:
        every = await run_in_threadpool(lambda: dashboard.review.issues)
        issues = [issue for issue in every if issue.grid.label(0) == origin]

        def facts() -> dict[str, Any]:
            return explanation_facts(dashboard, issues, desk.model.get(), name, kind == "total")

        return await desk.in_turn(partial(_part, "explanation", facts))


def _part(template: str, facts: Callable[[], dict[str, Any]]) -> Response:
    try:
        return _render(template, **facts())
    except NothingToScore as error:
        return _render("empty", message=str(error))
    except InputError as error:
        return _render("problem", 400, message=str(error), asks=[])


def _render(template: str, status_code: int = 200, /, **facts: Any) -> Response:
    return HTMLResponse(_templates().get_template(f"{template}.html").render(facts), status_code)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("metercast.service")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters |= {"figure": format_figure, "share": format_share, "in_words": in_the_pages_words}
    templates.globals["query"] = lambda name, is_total: urlencode(
        {"name": name, "kind": "total" if is_total else "meter"}
    )
    return templates
