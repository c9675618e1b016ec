"""One forecast of a fleet in pieces. It gives the numbers that the Predictor would give for all at once.

First all is decided that the pieces share, and tried on a few meters, so that a mistake shows early. Then the
pieces are forecast. Lastly their sums give the totals.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import get_args

import numpy as np
import pandas as pd
import torch

from metercast.datamodules.covariates.temperature import air_temperatures
from metercast.datamodules.errors import MOST_NAMED, list_names
from metercast.datamodules.notes import Note, silenced
from metercast.datamodules.panel.days_off import NO_COUNTRY
from metercast.datamodules.panel.panel import Panel, rows_of
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.screening.findings import Finding, Status
from metercast.fleet.fleet import Fleet
from metercast.fleet.job import FirstSums, FromOthers, Job, Largest, Output, Share, Summary
from metercast.fleet.notes import merged
from metercast.fleet.past_issues import PastIssues
from metercast.fleet.pieces import Pieces, without_files
from metercast.fleet.totals import FleetTotals
from metercast.fleet.weather import FleetWeather
from metercast.forecasting.adaptation import adaptation_note, issues_to_learn_from
from metercast.forecasting.findings import describe_statuses
from metercast.forecasting.group_table import GroupTotals
from metercast.forecasting.issuing import describe_issue, issued_totals
from metercast.forecasting.prediction import MOST_METERS_DRAWN, PeriodFigures, Prediction, forecast_meters
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.stand_ins import Reference, absent_customers, reference_meters
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import side_by_side


class FleetForecast:
    """`start` it, read its `summaries`, and then take the `totals`, the `status` and the `notes`."""

    def __init__(
        self, predictor: Predictor, request: ForecastRequest, fleet: Fleet, is_drawn: bool = False
    ) -> None:
        self._predictor, self._fleet, outline = predictor, fleet, fleet.outline.panel
        self._weather = FleetWeather.read(predictor, request, fleet.outline, fleet.fetch(fleet.typical))
        absent = _absent_meters(predictor, request, outline, int(fleet.starts[-1]))
        self.series = outline.series[: fleet.starts[-1]] + absent
        self._starts = np.where(fleet.starts == fleet.starts[-1], len(self.series), fleet.starts)
        self._groups = FleetTotals(outline.groups, self.series, self._starts) if outline.groups else None
        self._references = _references_by_meter(replace(outline, series=self.series))

        self._job = Job(request, fleet.align, self._weather.layers, outline.holidays, bool(outline.groups))
        self.model = self._try_out(request)
        """On the data of a few meters."""
        self.issue, self._errors = None, pd.Series(dtype=float)
        if request.archive and not request.what_if:
            self.issue, self._errors = describe_issue(predictor, self.model, request.point)
        data = self.model.windowed_data
        degrees = air_temperatures(data.preparation.covariates, data.spec.temperature or ())
        self._job = replace(
            self._job,
            request=self._for_pieces(request),
            layers=replace(self._job.layers, degrees=degrees),
            issue=self.issue,
            is_drawn=is_drawn,
        )
        self._past_issues, self._days_adapted = self._earlier_issues(request)

        self.status = np.zeros(len(self.series), dtype=object)
        self.findings = 0
        """How many rows the table of notes has."""
        self._suspicions: list[Finding] = []
        self._notes: list[list[Note]] = []
        self._widening: list[np.ndarray] = []
        self._largest: list[Largest] = []
        self._totals: GroupTotals | None = None
        self._periods = PeriodFigures()

    def outputs(self) -> Iterator[Output]:
        """Yield each piece's Output as soon as it is forecast, and lastly that of the totals."""
        pieces = self.start()
        for _, output in zip(self.summaries(pieces), pieces.contents(), strict=True):
            yield from [self.completed(output)] if output else []
        yield self.totals()

    def start(self) -> Pieces:
        """Return the pieces' Outputs, which are made while their `summaries` are read."""
        pieces = self._fleet.pieces
        if not (self._groups or self._references):
            return pieces.map("Forecast pieces", self._job.in_one_round, self._share)
        pieces, references = (
            pieces.map("Forecast pieces", self._job.first_round, self._share),
            dict[str, Reference](),
        )
        for number, sums in enumerate(pieces.reports()):
            if sums:
                self._add_first(number, sums, references)
        if self._groups:
            firsts = self._groups.first_members
            model = self._job.as_supposed(self._prepare(firsts))
            self._groups.reconcile(model, rows_of(firsts, model.windowed_data.panel.series).clip(0))

        def from_others(number: int) -> FromOthers:
            likes = self._fleet.outline.panel.likes
            own = {likes[name].like for name in self._series_of(number) if name in likes}
            others = FromOthers({like: references[like] for like in own & references.keys()})
            return self._groups.for_piece(number, others) if self._groups else others

        return pieces.map("Add up pieces", self._job.second_round, from_others)

    def summaries(self, outputs: Pieces) -> Iterator[None]:
        """Take note of each piece's Summary, and yield when its Output is there."""
        for number, summary in enumerate(outputs.reports()):
            if summary:
                self._add_summary(number, summary)
            yield

    def completed(self, output: Output) -> Output:
        """Give a piece's Output what only the checkpoint's run knows."""
        if not output.issued:
            return output
        errors = self._errors.reindex(output.issued.names).to_numpy(float)
        return replace(output, issued=replace(output.issued, backtest_mae=errors))

    def totals(self) -> Output:
        if not self._groups:
            return Output({})
        data, adaptation = self.model.windowed_data, None
        if self._past_issues:
            blank = data.panel.with_series(data.panel.series[:1])
            adaptation = self._past_issues.of_totals(self.model.quantiles, blank, int(data.wanted.cutoffs[0]))
        groups, periods = self._totals, self._periods = self._groups.finish(self._job, adaptation)
        table = groups.table(data, self.model.quantiles, periods.chances)
        tables = {"totals": table, "daily": periods.daily, "monthly": periods.monthly}
        issue, hierarchy = self.issue, self._groups.hierarchy
        issued = issued_totals(issue, groups, hierarchy, periods.chances) if issue else None
        return Output({kind: rows for kind, rows in tables.items() if rows is not None}, issued)

    @property
    def notes(self) -> list[Note]:
        """What was repaired or assumed, beside the statuses."""
        notes = [*self._fleet.outline.panel.notes, *merged([*self._notes, self._periods.notes])]
        kinds = {note.kind for note in notes}
        notes += [note for note in self._notes_on_files if note.kind not in kinds]
        if self._widening:
            notes.append(adaptation_note(self._days_adapted, np.concatenate(self._widening)))
        if unreadable := self._fleet.unreadable:
            text = f"The readings of {list_names(unreadable, MOST_NAMED)} cannot be read. "
            notes.append(
                Note("meters_unreadable", text + next(iter(unreadable.values())), (*unreadable,), "warning")
            )
        return notes + (self._totals.notes if self._totals else [])

    @property
    def status_notes(self) -> list[Note]:
        return describe_statuses(self.status, self._suspicions, self.series)

    def for_a_picture(self) -> Prediction:
        """Return the forecast of the largest meters, with the totals of all."""
        forecast, parts = side_by_side([part.forecast for part in self._largest]), self._largest
        rows = forecast.largest(MOST_METERS_DRAWN)
        every = list(chain(*(part.series for part in parts)))
        model = self._job.as_supposed(self._prepare(names := [every[row] for row in rows], exactly=True))
        figures = [part.periods for part in parts] + [self._periods] * bool(self._totals)
        daily, monthly = (
            None if tables[0] is None else pd.concat(tables)
            for tables in zip(*((part.daily, part.monthly) for part in figures), strict=True)
        )
        forecast = replace(forecast.of_channels(torch.tensor(rows)), rows=torch.arange(len(names))[None])
        status, screening = (
            np.concatenate([part.status for part in parts])[rows],
            forecast_meters(model)[1].screening,
        )
        none, periods = np.zeros(0, dtype=int), PeriodFigures(daily, monthly)
        return Prediction(
            model, forecast, self._job.request.point, status, self._totals, screening, none, [], [], periods
        )

    def _try_out(self, request: ForecastRequest) -> Forecaster:
        """Prepare some meters as if they were the whole fleet, so that what is wrong with it is refused."""
        trained_on = self._predictor.trained_on
        sized = trained_on.preparation.typical_sizes if trained_on else ()
        panel, share = self._fetch([*self._fleet.typical, *self._weather.best_covered(), *sized])
        # A trained model would add every meter that these lack.
        job = replace(
            self._job, request=replace(request, data=replace(request.data, series=list(panel.series)))
        )
        model = job.prepare(
            self._predictor, replace(panel, is_piece=False, notes=self._fleet.outline.panel.notes), share
        )
        data = model.windowed_data
        if request.archive:
            request.archive.check_fits(data.panel.grid.resolution, data.panel.grid.timezone, data.panel.unit)
        job.wanted_figures(job.as_supposed(model))
        notes = [*data.panel.notes, *([] if trained_on else model.notes())]
        self._notes_on_files = [note for note in notes if not note.meters]
        return model

    def _for_pieces(self, request: ForecastRequest) -> ForecastRequest:
        """Return the request without what a worker could find otherwise: files, the calendar, and today."""
        data, limits = self.model.windowed_data, self._fleet.outline.panel.limits
        settings = replace(without_files(request.data), series=None, exclude=None)
        day = request.when.day and f"{data.panel.grid.clock(data.wanted.origins)[0]:%Y-%m-%d}"
        has_limits = limits and not limits.keys().isdisjoint(
            [*self.series, *self._fleet.outline.panel.groups]
        )
        return replace(
            request,
            data=replace(settings, country=data.settings.country or NO_COUNTRY),
            when=ForecastTime(request.when.origin, day),
            limit=np.nan if has_limits and request.limit is None else request.limit,
        )

    def _earlier_issues(self, request: ForecastRequest) -> tuple[PastIssues | None, int]:
        model, data = self.model, self.model.windowed_data
        if not (request.archive and request.adapt) or model.simulates:
            return None, 0
        cutoff = int(data.wanted.cutoffs[0])
        if not (
            issues := issues_to_learn_from(
                request.archive, self._predictor.name, model.quantiles, data.panel, cutoff
            )
        ):
            return None, 0
        return PastIssues(request.archive, issues, self.series, self._starts), len(
            {issue.origin for issue in issues}
        )

    def _series_of(self, piece: int) -> tuple[str, ...]:
        return self.series[self._starts[piece] : self._starts[piece + 1]]

    def _share(self, piece: int) -> Share:
        outline, series, (first, stop) = (
            self._fleet.outline.panel,
            self._series_of(piece),
            self._fleet.starts[piece : piece + 2],
        )
        references = defaultdict(list)
        for name in self._references.keys() & series:
            for like in self._references[name]:
                references[like].append(name)
        return Share(
            self._weather.rows[first:stop],
            absent=series[stop - first :],
            groups=self._groups.members_in(piece) if self._groups else None,
            likes={name: outline.likes[name] for name in series if name in outline.likes},
            references={like: sorted(names) for like, names in references.items()},
            limits={name: outline.limits[name] for name in series if name in outline.limits},
            unreadable={
                name: why for name, why in self._fleet.surveys[piece].unreadable.items() if name in series
            },
            past_issues=self._past_issues.parts[piece] if self._past_issues else (),
        )

    def _fetch(self, meters: Iterable[str]) -> tuple[Panel, Share]:
        panel, outline = self._fleet.fetch(meters), self._fleet.outline.panel
        wanted = set(panel.series)
        rows = [row for row, name in enumerate(outline.series) if name in wanted]
        return replace(panel, plan=outline.plan), Share(self._weather.rows[rows], limits=outline.limits)

    def _prepare(self, meters: list[str], exactly: bool = False) -> Forecaster:
        """Return the model on the data of these meters: `exactly`, or else as far as they have readings."""
        panel, share = self._fetch([*meters, *self._fleet.typical])
        if exactly:
            rows = rows_of(meters, panel.series)
            panel, share = (
                panel.with_series(tuple(meters)),
                replace(share, weather_rows=share.weather_rows[rows]),
            )
        with silenced():
            return self._job.prepare(self._predictor, panel, share)

    def _add_first(self, piece: int, sums: FirstSums, references: dict[str, Reference]) -> None:
        for like, own in sums.references.items():
            references[like] = references[like] + own if like in references else own
        if self._groups:
            self._groups.add_first(piece, sums)
        if self._past_issues:
            self._past_issues.add(sums.outcomes)

    def _add_summary(self, piece: int, summary: Summary) -> None:
        first = self._starts[piece]
        for status in get_args(Status):  # So that all meters share six strings.
            self.status[first + np.flatnonzero(summary.status == status)] = status
        self._suspicions += [replace(finding, rows=first + finding.rows) for finding in summary.suspicions]
        self.findings += summary.findings
        self._notes.append(summary.notes)
        self._widening += [] if summary.widening is None else [summary.widening]
        self._largest += [summary.largest] if summary.largest else []
        if self._groups:
            self._groups.add_second(piece, summary)


def _absent_meters(
    predictor: Predictor, request: ForecastRequest, outline: Panel, read: int
) -> tuple[str, ...]:
    """Return the meters without readings that get a row: chosen ones, the model's, and new customers."""
    absent, settings = outline.series[read:], request.data
    if predictor.trained_on and settings.series is None:
        trained, present = predictor.trained_on.preparation.series, set(outline.series)
        vanished = tuple(name for name in trained if name not in present)
        absent += vanished if len(vanished) < len(trained) else ()
    return absent + absent_customers(replace(outline, series=outline.series[:read] + absent), settings)


def _references_by_meter(fleet: Panel) -> dict[str, list[str]]:
    """Return for each meter what it is a part of, among all that customers are like."""
    references = defaultdict(list)
    for like, meters in reference_meters(fleet, fleet.likes).items():
        for name in meters:
            references[name].append(like)
    return references
