"""The work on one piece. With totals or new customers it takes two rounds, as those need other pieces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from torch import Tensor

from metercast.datamodules.loading.joining import Layers
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel, ProxyMeter, rows_of
from metercast.datamodules.screening.findings import Finding
from metercast.fleet.past_issues import Sums, adapt_piece
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.group_table import GroupSums
from metercast.forecasting.issuing import issued_meters
from metercast.forecasting.kept_weather import weather_seen
from metercast.forecasting.past_forecasts import past_of_meters, past_schedule
from metercast.forecasting.periods.curves import Curves
from metercast.forecasting.periods.figures import WantedFigures
from metercast.forecasting.prediction import (
    MOST_METERS_DRAWN,
    MeterForecasts,
    PeriodFigures,
    Prediction,
    forecast_meters,
)
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.stand_ins import Reference, customer_rows, sum_references
from metercast.forecasting.what_if import suppose
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.totals import LoadSums, MeanSums, Reconciler, TotalSums
from metercast.storage.issues import ForecastMetadata, IssuedForecast

ARCHIVE_UNREAD = Note(
    "archive_unread",
    "The workers cannot read some files of the archive, so the intervals are not adapted to those days. "
    "Restore the files, or put the archive where every worker can read it.",
    level="warning",
)


@dataclass(frozen=True)
class Share:
    """What the side files say of one piece's meters."""

    weather_rows: np.ndarray
    absent: tuple[str, ...] = ()
    """The meters to add, of which no piece has readings."""
    groups: Mapping[str, tuple[str, ...]] | None = None
    likes: Mapping[str, ProxyMeter] | None = None
    references: Mapping[str, Sequence[str]] | None = None
    """The piece's meters of all that any of the fleet's customers is like."""
    limits: Mapping[str, float] | None = None
    unreadable: Mapping[str, Message] | None = None
    past_issues: Sequence[bytes] = ()


@dataclass(frozen=True)
class FirstRound:
    """What a piece keeps for its second round."""

    panel: Panel
    share: Share
    meters: MeterForecasts
    adaptation: Adaptation | None
    past: Forecast | None


@dataclass(frozen=True)
class FirstSums:
    """What other pieces and the totals need of a piece. Its rows and groups are the piece's own."""

    references: dict[str, Reference]
    broken: np.ndarray
    may_lend_covariates: np.ndarray
    load: LoadSums
    means: MeanSums
    past_means: MeanSums | None
    outcomes: Sums


@dataclass(frozen=True)
class FromOthers:
    """What a piece needs of the whole fleet."""

    references: Mapping[str, Reference]
    multipliers: Tensor | None = None
    past_multipliers: Tensor | None = None


@dataclass(frozen=True)
class Output:
    """A piece's rows of all that is written."""

    tables: dict[str, pd.DataFrame]
    issued: IssuedForecast | None = None
    weather: pa.Table | None = None


@dataclass(frozen=True)
class Largest:
    """The forecasts of a few meters, for a picture."""

    series: list[str]
    forecast: Forecast
    status: np.ndarray
    periods: PeriodFigures


@dataclass(frozen=True)
class Summary:
    status: np.ndarray
    findings: int
    suspicions: list[Finding]
    notes: list[Note]
    widening: np.ndarray | None
    """By how much the archive has widened each meter's intervals."""
    largest: Largest | None
    sums: GroupSums | None
    past_sums: TotalSums | None


@dataclass(frozen=True)
class Job:
    """All that was decided for the whole fleet. It names no file but the archive."""

    request: ForecastRequest
    align: Callable[[Panel], Panel]
    layers: Layers
    holidays: Mapping[str, str]
    has_groups: bool
    issue: ForecastMetadata | None = None
    is_drawn: bool = False

    def prepare(self, predictor: Predictor, panel: Panel, share: Share) -> Forecaster:
        """Return the model on the windows of an aligned Panel."""
        layers, panel = self.layers.for_rows(share.weather_rows), replace(panel, holidays=self.holidays)
        panel = predictor.join(self.request, panel, layers)
        likes = share.likes or {}
        if share.absent:
            # A customer's weather is never read. A row of it keeps the notes from naming it as missing.
            rows = np.append(
                np.arange(len(panel.series)), [0 if name in likes else -1 for name in share.absent]
            )
            covariates = tuple(covariate.for_rows(rows) for covariate in panel.covariates)
            panel = replace(panel.with_series(panel.series + share.absent), covariates=covariates)
        panel = replace(panel, groups=share.groups or {}, likes=likes, limits=share.limits or {})
        return predictor.prepare(self.request, panel)

    def in_one_round(
        self, predictor: Predictor, panel: Panel, share: Share
    ) -> tuple[Output | None, Summary | None]:
        if not panel.series:
            return None, None
        model, first, _ = self._forecast(predictor, panel, share)
        return self._finish(predictor, model, first, FromOthers({}))

    def first_round(
        self, predictor: Predictor, panel: Panel, share: Share
    ) -> tuple[FirstRound | None, FirstSums | None]:
        if not panel.series:
            return None, None
        model, first, outcomes = self._forecast(predictor, panel, share)
        data, forecast, broken = model.windowed_data, first.meters.forecast, first.meters.screening.broken
        stood_in = customer_rows(forecast, data.panel)
        reconciler = Reconciler(model, data, apart=np.append(broken, stood_in))
        return first, FirstSums(
            sum_references(forecast, data, broken, share.references or {}),
            broken,
            reconciler.may_lend_covariates,
            reconciler.load_sums(),
            reconciler.mean_sums(forecast, data.wanted),
            reconciler.mean_sums(first.past, past_schedule(data)) if first.past and self.has_groups else None,
            outcomes,
        )

    def second_round(
        self, predictor: Predictor, first: FirstRound | None, others: FromOthers
    ) -> tuple[Output | None, Summary | None]:
        """The windows are cut again, which costs less than storing them."""
        if not first:
            return None, None
        return self._finish(
            predictor,
            self.as_supposed(self.prepare(predictor, self.align(first.panel), first.share)),
            first,
            others,
        )

    def as_supposed(self, model: Forecaster) -> Forecaster:
        return suppose(model, self.request.what_if)[0] if self.request.what_if else model

    def wanted_figures(self, model: Forecaster) -> WantedFigures:
        request = self.request
        return WantedFigures.of(model, request.point, request.daily, request.monthly, request.limit)

    def _forecast(
        self, predictor: Predictor, panel: Panel, share: Share
    ) -> tuple[Forecaster, FirstRound, Sums]:
        model, meters = forecast_meters(
            self.prepare(predictor, self.align(panel), share), changes=self.request.what_if
        )
        data, adaptation, outcomes, past = model.windowed_data, None, Sums(), None
        for name, problem in (share.unreadable or {}).items():
            meters.findings.append(
                Finding(rows_of([name], data.panel.series), "none", "It cannot be read: " + problem)
            )
        if self.request.archive and share.past_issues:
            cutoff = int(data.wanted.cutoffs[0])
            adaptation, outcomes = adapt_piece(
                self.request.archive, share.past_issues, model.quantiles, data.panel, cutoff
            )
            meters.notes.extend([ARCHIVE_UNREAD] * (len(outcomes) < len(share.past_issues)))
        if self.wanted_figures(model).needs_past:
            broken = meters.screening.broken if self.has_groups else None
            past = past_of_meters(model, past_schedule(data), self.request.point, broken)
        return model, FirstRound(panel, replace(share, past_issues=()), meters, adaptation, past), outcomes

    def _finish(
        self, predictor: Predictor, model: Forecaster, first: FirstRound, others: FromOthers
    ) -> tuple[Output, Summary]:
        data, sums, past_sums = model.windowed_data, None, None
        prediction = first.meters.completed(model, self.request.point, others.references, first.adaptation)
        if others.multipliers is not None:
            reconciler = Reconciler(
                model, data, apart=np.append(prediction.screening.broken, prediction.stood_in)
            )
            prediction, sums = prediction.reconciled(reconciler, others.multipliers)
            if first.past and others.past_multipliers is not None:
                past_sums = reconciler.total_sums(
                    first.past, past_schedule(data), others.past_multipliers, scored=True
                )
        if wanted := self.wanted_figures(model):
            prediction = replace(
                prediction, periods=wanted.work_out((Curves.of_meters(prediction), first.past))
            )
        output = Output({"forecast": prediction.table, **prediction.side_tables})
        if self.issue:
            issued = issued_meters(self.issue, prediction, prediction.periods.chances)
            output = replace(output, issued=issued, weather=weather_seen(data))
        return output, Summary(
            prediction.status,
            len(output.tables["notes"]),
            [finding for finding in prediction.findings if finding.status == "suspect"],
            predictor.notes_on(prediction),
            first.adaptation.widening if first.adaptation else None,
            _largest(prediction) if self.is_drawn else None,
            sums,
            past_sums,
        )


def _largest(prediction: Prediction) -> Largest:
    rows, periods = prediction.forecast.largest(MOST_METERS_DRAWN), prediction.periods
    series = [prediction.data.panel.series[row] for row in rows]
    daily, monthly = (
        None if table is None else table[table["series"].isin(series)]
        for table in (periods.daily, periods.monthly)
    )
    forecast = prediction.forecast.of_channels(torch.tensor(rows))
    return Largest(series, forecast, prediction.status[rows], PeriodFigures(daily, monthly))
