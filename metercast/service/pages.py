"""The routes of the pages. Those under /pages answer with a part of a page, and are no public routes."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.concurrency import run_in_threadpool

from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log
from metercast.datamodules.readers.questions import Question
from metercast.reports.pages import Page, Section, Text, templates
from metercast.service.answering import ForecastWorker
from metercast.service.archive_pages import DAYS_IN_VIEW, ArchivePages, series_address
from metercast.service.dashboard import Dashboard
from metercast.service.explaining import explain_issued
from metercast.service.inputs import Form, receive_body
from metercast.service.lists import ListQuery
from metercast.service.upload_form import UploadForm
from metercast.service.upload_result import periods_of, result_facts
from metercast.service.wording import on_page
from metercast.storage.tables import csv_bytes

Query = Annotated[ListQuery, Depends()]


def add_pages(app: FastAPI, worker: ForecastWorker, dashboard: Dashboard | None) -> None:
    def form() -> UploadForm:
        return UploadForm(periods_of(worker), worker.limits.allow_weather)

    def upload() -> Response:
        page, model = Page("Forecast a file", []), worker.model.get().name
        return _render("upload", page=page, has_archive=bool(dashboard), form=form(), model=model)

    @app.post("/pages/forecast", include_in_schema=False)
    async def result(request: Request) -> Response:
        try:
            if not isinstance(body := await receive_body(request), Form):
                raise InputError("This address takes only the page's form. Programs use /v1/forecast.")
            return await worker.in_turn(lambda: _render("result", **result_facts(worker, body, form())))
        except Question as question:
            return _render("question", 400, **form().question(question))
        except InputError as error:
            message, remedies = form().word(error.message), form().remedies([error.message])
            return _render("problem", 400, message=message, remedies=remedies)

    for path in ("/forecast",) if dashboard else ("/forecast", "/"):
        app.get(path, include_in_schema=False)(upload)
    if dashboard:
        _add_dashboard(app, worker, dashboard)
    app.mount("/static", StaticFiles(packages=[("metercast.service", "static")]))


def _add_dashboard(app: FastAPI, worker: ForecastWorker, dashboard: Dashboard) -> None:
    route, render = partial(app.get, include_in_schema=False), partial(_render, has_archive=True)

    def answer(respond: Callable[[ArchivePages], Response]) -> Response:
        """Answer from the archive's pages, or with a page that says why there are none."""
        if not dashboard.archive.names():
            text = Text("The archive holds no forecast. This page fills once the daily job has run.")
            return render("frame", page=Page("No forecast yet", [Section("", [text])]))
        try:
            pages = dashboard.pages
        except InputError as error:
            log.warning(str(error))
            remedy = "The service's log tells whoever runs it how to mend this."
            return refuse(500, "The archive cannot be scored", f"{on_page(error.message)} {remedy}")
        try:
            return respond(pages)
        except InputError as error:
            return refuse(404, "Not found", on_page(error.message))

    def refuse(status: int, title: str, text: str) -> Response:
        return render("frame", status, page=Page(title, [Section("", [Text(text, is_warning=True)])]))

    @route("/")
    def overview() -> Response:
        return answer(lambda pages: render("frame", page=pages.overview()))

    @route("/meters")
    def meters(query: Query) -> Response:
        return answer(lambda pages: render("list", page=pages.meter_list(query), query=query))

    @route("/alerts")
    def alerts(query: Query) -> Response:
        return answer(lambda pages: render("list", page=pages.alert_list(query), query=query))

    @route("/search")
    def search(text: str = "") -> Response:
        return answer(lambda pages: RedirectResponse(pages.address_for(text), 303))

    @route("/series")
    def series(name: str | None = None, kind: str = "meter", days: int = DAYS_IN_VIEW) -> Response:
        if name is None:
            return RedirectResponse("meters", 303)

        def respond(pages: ArchivePages) -> Response:
            address = partial(series_address, name, kind == "total", "pages/explanation")
            explanations = {address(origin=origin): time for origin, time in pages.origins().items()}
            return render("series", page=pages.series(name, kind == "total", days), explanations=explanations)

        return answer(respond)

    @route("/issued.csv")
    def issued(name: str | None = None, kind: str = "meter") -> Response:
        headers = {"Content-Disposition": 'attachment; filename="issued.csv"'}
        return answer(
            lambda pages: Response(csv_bytes(pages.issued(name, kind == "total")), 200, headers, "text/csv")
        )

    @route("/pages/explanation")
    async def explanation(name: str, origin: str, kind: str = "meter") -> Response:
        try:
            every = await run_in_threadpool(lambda: dashboard.pages.review.issues)
            issues = [issue for issue in every if issue.grid.label(0) == origin]
            explain = partial(explain_issued, dashboard, issues, name=name, is_total=kind == "total")
            return await worker.in_turn(lambda: _render("part", sections=explain(worker.model.get())))
        except InputError as error:
            return _render("problem", 400, message=on_page(error.message))


def _render(template: str, status_code: int = 200, /, **facts: Any) -> Response:
    content = templates("metercast.service").get_template(f"{template}.html").render(facts)
    return HTMLResponse(content, status_code)
