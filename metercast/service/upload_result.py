"""The forecast of a dropped export: its energy and peak, how far to trust it, and its files."""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.preparation.schedule import Timing
from metercast.forecasting.periods.calendar import WHOLE_HORIZON
from metercast.forecasting.picture import SeriesForecast
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.recent_backtest import RecentBacktest, Track
from metercast.forecasting.request import ForecastRequest
from metercast.reports.load_picture import load_picture
from metercast.reports.pages import Link, Links, PageElement, Section, Text, TextTable, Tile, Tiles
from metercast.reports.terminal import describe_panel, format_amount, format_share, format_span, format_time
from metercast.service.answering import ForecastWorker, PendingRequest
from metercast.service.inputs import Form
from metercast.service.upload_form import UploadForm
from metercast.storage.tables import csv_bytes

PERIODS = {"tomorrow": "Tomorrow", "7d": "A week", "1mo": "A month", "1y": "A year"}
ALL_METERS = "all meters"
DAYS_BEFORE, MOST_DAYS_LISTED = 7, 35
MOST_FINDINGS, MOST_NAMES = 10, 10
MOST_METERS_BACKTESTED = 500


def periods_of(worker: ForecastWorker) -> Mapping[str, str]:
    """Return the periods to choose from. A checkpoint, or the service's own timing, leaves no choice."""
    return {} if worker.model.get().trained_on or worker.has_own_timing else PERIODS


def result_facts(worker: ForecastWorker, body: Form, form: UploadForm) -> dict[str, Any]:
    """Forecast what the form has sent, and return the facts of result.html."""
    period, wanted = body.texts.pop("period", None), body.texts.pop("show", None)
    if period and period not in form.periods:
        raise InputError("This page is out of date. Load it again.")
    fields = worker.fields_of(body)
    if fields.keys() & {"horizon", "issue_time", "day"}:
        period = None
    if period:
        fields["horizon"] = "2d" if period == "tomorrow" else period
    job = worker.read(fields)
    job = _with_figures(_until_tomorrow_ends(job) if period == "tomorrow" else job)
    prediction = worker.forecast(job)

    series = _series_of(prediction)
    shown = wanted if wanted in series else next(iter(series))
    kind, _, name = shown.partition(":")
    # A few weeks cannot score forecasts of months, so those get the scores of a day ahead.
    is_by_day = period in ("tomorrow", "1mo", "1y")
    backtest = _backtest(job, name, kind == "total", is_by_day)
    result = Result(prediction, name, kind == "total", backtest, is_last_day=period == "tomorrow")
    notes = [note for note in prediction.notes if result.is_long or note.kind != "partial_month"]
    urgent = [note for note in notes if note.level == "warning"]
    warnings = [*urgent, *result.findings(), *result.ways_on()]
    return {
        "title": f"{result.label}: {format_span(result.start, result.end)}",
        "series": series,
        "shown": shown,
        "answer": [
            *result.tiles(),
            *(Text.of(replace(note, level="warning"), form.word) for note in warnings),
        ],
        "remedies": form.remedies(note.message for note in warnings),
        "sections": [
            Section("", [*result.picture(), result.downloads()]),
            Section("How far to trust it", result.trust(is_of_shorter_forecasts=period in ("1mo", "1y"))),
            result.by_period(),
            _how_it_was_read(job.panel, [note for note in notes if note not in urgent], form),
        ],
    }


@dataclass(frozen=True)
class Result(SeriesForecast):
    """What the page shows of one meter or total."""

    backtest: RecentBacktest | None
    is_last_day: bool
    """Whether the answer is about the forecast's last day, and not about all of it."""

    @property
    def start(self) -> pd.Timestamp:
        times = self.steps.index
        return times[times.date == times[-1].date()][0] if self.is_last_day else times[0]

    @property
    def end(self) -> pd.Timestamp:
        return self.steps.index[-1] + self.prediction.data.panel.grid.resolution

    @property
    def is_long(self) -> bool:
        return bool(self.end - self.start > MOST_DAYS_LISTED * DAY)

    @cached_property
    def figures(self) -> pd.Series:
        """The energy and the peak that answer the question."""
        daily, monthly = self.prediction.periods.daily, self.prediction.periods.monthly
        if self.is_last_day:
            return self.periods_in(daily).iloc[-1]
        return self.whole_horizon(monthly if self.is_long or daily is None else daily)

    def tiles(self) -> list[PageElement]:
        figures, levels = self.figures, self.prediction.model.quantiles
        if np.isnan(figures["energy"]):
            return [Text(f"{self.label} has no forecast.", is_warning=True)]
        tiles = []
        for key, label in {
            "energy": "Energy",
            "peak": "Highest daily mean" if self._is_by_day else "Peak",
        }.items():
            bounds = self._range(figures, key)
            remark = f"{levels[-1] - levels[0]:.0%} likely {bounds}" if bounds else "no range is known"
            tiles.append(Tile(label, format_amount(figures[key], figures[f"{key}_unit"]), remark))
        how_sure = "the likeliest" if self.is_last_day else "the likeliest, but it may well be another"
        return [Tiles([*tiles, Tile("Time of the peak", self._peak_time(figures), how_sure)])]

    def picture(self) -> list[PageElement]:
        if np.isnan(self.figures["energy"]):
            return []
        day = self.prediction.data.panel.grid.steps_per_day
        earlier = self._track.table if self._track and not self.is_long else None
        curves = self.curves(len(self.steps) if self.is_long else DAYS_BEFORE * day, self.figures, earlier)
        caption = "The peak can lie above the curve, because nobody knows exactly when it will come."
        return [load_picture(curves, caption)]

    def downloads(self) -> Links:
        """Link the files that `predict` would write, for all meters."""
        links = []
        for name, table in {"forecast": self.prediction.table, **self.prediction.side_tables}.items():
            if len(table) and (name != "monthly" or self.is_long):
                file = "forecast.csv" if name == "forecast" else f"forecast.{name}.csv"
                address = f"data:text/csv;base64,{base64.b64encode(csv_bytes(table)).decode()}"
                links.append(Link(f"Download {file}", address, file, is_current=name == "forecast"))
        return Links(links)

    def trust(self, is_of_shorter_forecasts: bool) -> list[PageElement]:
        if not (self.backtest and self._track) or np.isnan(
            (scores := self._track.scores.loc[self.name])["nmae"]
        ):
            if len(self.meters) > MOST_METERS_BACKTESTED:
                return [
                    Text("A total of so many meters is not tested here. Choose one meter to see its errors.")
                ]
            text = "This is unknown. The file has too few weeks that the model could be tested on."
            return [Text(text, is_warning=True)]
        period = f"in the last {self.backtest.days} days"
        tiles = [
            Tile("Error of past forecasts", format_share(scores["nmae"]), f"of the load, {period}"),
            Tile(
                "Error of repeating last week", format_share(scores["nmae_of_week"]), f"of the load, {period}"
            ),
        ]
        if self.backtest.interval:
            promise = f"of the readings, where it should hold {self.backtest.interval:.0%}"
            tiles.append(Tile("The interval held", format_share(scores["coverage"]), promise))
        text = "The model forecast those days anew, each from the readings before it."
        if self.backtest.weather_was_known:
            text += " It knew the weather that came, so real errors are somewhat larger."
        if is_of_shorter_forecasts:
            text += " These are forecasts of one day ahead. Further ahead the errors are larger."
        return [Tiles(tiles), Text(text)]

    def by_period(self) -> Section:
        """List the days of a week or a month, and the months of a longer forecast."""
        key = "month" if self.is_long else "day"
        table = self.prediction.periods.daily if key == "day" else self.prediction.periods.monthly
        if table is None or self.is_last_day or len(table := self.periods_in(table)) < 2:
            return Section("", [])
        rows = [
            [
                f"{pd.Timestamp(row[key]):{'%a %d %b' if key == 'day' else '%b %Y'}}"
                + (f", {row['days']:g} days" if key == "month" else ""),
                format_amount(row["energy"], row["energy_unit"]),
                self._range(row, "energy"),
                format_amount(row["peak"], row["peak_unit"]),
                self._range(row, "peak"),
                self._peak_time(row),
            ]
            for _, row in table[table[key] != WHOLE_HORIZON].dropna(subset="energy").iterrows()
        ]
        header = [key.capitalize(), "Energy", "Its range", "Peak", "Its range", "Time of the peak"]
        caption = "The peak of the whole period can exceed each of these, as it may fall on any of them."
        return Section(f"By {key}", [TextTable(header, rows, caption)])

    def findings(self) -> Iterator[Note]:
        """Say why meters are not ok. Those that this result rests on come first."""
        panel = self.prediction.data.panel
        names, own = np.array(panel.series), set(self.meters)
        findings = [finding for finding in self.prediction.findings if len(finding.rows)]
        findings.sort(key=lambda finding: own.isdisjoint(names[finding.rows]))
        for finding in findings[:MOST_FINDINGS]:
            meters = f"{list_names(names[finding.rows], MOST_NAMES)} ({finding.status}): "
            yield Note(finding.status, Message.of(meters, finding.reason), level="warning")
        if rest := findings[MOST_FINDINGS:]:
            yield Note(
                "more", f"forecast.notes.csv has these and {len(rest):,} more findings.", level="warning"
            )

    def ways_on(self) -> Iterator[Note]:
        """Say what the user can do about suspect meters."""
        if (self.prediction.data.panel.load[self.prediction.status == "suspect", -1] == 0).any():
            gaps = Setting("data.mask", ("zeros",))
            yield Note(
                "ends_in_zeros", Message("If the last zeros are missing readings, try {gaps}.", gaps=gaps)
            )
        yield from (note for note in self.prediction.status_notes if note.kind == "suspect_remedy")

    @property
    def _is_by_day(self) -> bool:
        return self.prediction.data.panel.grid.steps_per_day == 1

    @property
    def _track(self) -> Track | None:
        if not self.backtest:
            return None
        return self.backtest.totals if self.is_total else self.backtest.meters

    def _range(self, figures: pd.Series, key: str) -> str:
        low, high = self.bounds(figures, key)
        return (
            "" if np.isnan(low) else f"{format_amount(low)} to {format_amount(high, figures[f'{key}_unit'])}"
        )

    def _peak_time(self, figures: pd.Series) -> str:
        return f"{figures['peak_time']:%a %d %b}" if self._is_by_day else format_time(figures["peak_time"])


def _until_tomorrow_ends(job: PendingRequest) -> PendingRequest:
    """Shorten a horizon of two days, so that it ends with the first whole local day."""
    request, grid = job.request, job.panel.grid
    origin = int(request.when.schedule(job.panel, Timing.of(request.data, grid)).origins[0])
    dates = grid.clock(np.arange(origin - 1, origin + 3 * grid.steps_per_day)).normalize()
    steps = int(np.argmax(dates > dates[0] + DAY)) - 1
    return replace(job, request=replace(request, data=replace(request.data, horizon=steps)))


def _with_figures(job: PendingRequest) -> PendingRequest:
    """Ask for the energy and the peak, and for a total where several meters have none."""
    panel, request = job.panel, job.request
    wanted = request.when.schedule(panel, Timing.of(request.data, panel.grid))
    start, end = panel.grid.clock(wanted.origins[0] + np.array([0, wanted.lengths[0]])).normalize()
    if len(panel.series) > 1 and not panel.groups:
        panel = replace(panel, groups={ALL_METERS: panel.series})
    return replace(job, panel=panel, request=replace(request, daily=end > start, monthly=True))


def _backtest(job: PendingRequest, name: str, is_total: bool, is_by_day: bool) -> RecentBacktest | None:
    """Score the model on the last weeks of the file. Of a large fleet, take only the meters shown."""
    panel, settings = job.panel, job.request.data
    if len(panel.series) > MOST_METERS_BACKTESTED and settings.strategy != "multivariate":
        meters = set(panel.groups[name] if is_total else [name])
        panel = panel.with_series(tuple(meter for meter in panel.series if meter in meters))
        panel = replace(panel, groups={name: panel.series} if is_total else {}, likes={})
    if not 0 < len(panel.series) <= MOST_METERS_BACKTESTED:
        return None
    request = ForecastRequest(replace(settings, horizon=None) if is_by_day else settings, job.request.when)
    return job.predictor.recent_backtest(job.predictor.forecast(request, panel))


def _series_of(prediction: Prediction) -> dict[str, str]:
    """Return a key and a label for each total and meter, the largest first.

    The total that the page has added comes last, because one of a file's columns may be the total already.
    """
    panel, sizes = prediction.data.panel, prediction.forecast.values[0].abs().nanmean(dim=1).nan_to_num(-1)
    groups = sorted(panel.groups, key=lambda group: -len(panel.groups[group]))
    totals, meters = {f"total:{group}": f"The total of {group}" for group in groups}, {}
    for row in sizes.argsort(descending=True, stable=True).tolist():
        name, status = panel.series[row], prediction.status[row]
        meters[f"meter:{name}"] = name if status == "ok" else f"{name} ({status})"
    return meters | totals if groups == [ALL_METERS] else totals | meters


def _how_it_was_read(panel: Panel, notes: list[Note], form: UploadForm) -> Section:
    rows = [
        ["Readings", describe_panel(panel)],
        ["Unit", panel.unit or "unknown"],
        ["Time zone", panel.grid.timezone or "none, so plain clock time"],
        ["Weather", list_names(covariate.name for covariate in panel.covariates) or "none"],
        *(["Layout", form.word(Message.of(source))] for source in panel.sources),
    ]
    texts = [Text.of(note, form.word) for note in notes]
    return Section(
        "How your file was read", [TextTable(["What", "Read as"], rows, text_columns=(0, 1)), *texts]
    )
