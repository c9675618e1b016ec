"""One forecast of a fleet: the meters with their statuses, the stand-ins and the totals."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from metercast.config.options import Point
from metercast.datamodules.notes import Note
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.screening.findings import Finding, statuses, without_rows
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.findings import describe_statuses, notes_table
from metercast.forecasting.group_table import GroupSums, GroupTotals
from metercast.forecasting.stand_ins import (
    Reference,
    customer_rows,
    fill_in,
    reference_meters,
    sum_references,
)
from metercast.forecasting.what_if import Change, on_other_data, suppose
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast, in_order
from metercast.lightning_modules.forecasts.tables import meters_table
from metercast.lightning_modules.statuses import Screening, forecast_findings, screen
from metercast.lightning_modules.totals import Reconciler

MOST_METERS_DRAWN = 12


@dataclass(frozen=True)
class PeriodFigures:
    """What was asked for beside the forecast of each step. The rest is None."""

    daily: pd.DataFrame | None = None
    monthly: pd.DataFrame | None = None
    chances: np.ndarray | None = None
    """[meters and then totals, steps]: the chance of exceeding the limit, or NaN for a row without one."""
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Prediction:
    model: Forecaster
    """On the data of this forecast."""
    forecast: Forecast
    """With a channel for each row of the Panel."""
    point: Point
    status: np.ndarray
    groups: GroupTotals | None
    screening: Screening
    stood_in: np.ndarray
    """The rows of the customers without readings."""
    findings: list[Finding]
    notes: list[Note]
    """What was repaired or assumed, beside the statuses."""
    periods: PeriodFigures = PeriodFigures()

    @property
    def data(self) -> WindowedData:
        return self.model.windowed_data

    @cached_property
    def table(self) -> pd.DataFrame:
        table = meters_table(self.forecast, self.data, self.model.quantiles, self.status)
        chances = self.periods.chances
        return table if chances is None else table.assign(p_above=chances[: len(self.status)].ravel())

    @cached_property
    def totals(self) -> pd.DataFrame | None:
        chances = None if self.periods.chances is None else self.periods.chances[len(self.status) :]
        return self.groups.table(self.data, self.model.quantiles, chances) if self.groups else None

    @cached_property
    def side_tables(self) -> dict[str, pd.DataFrame]:
        """The tables that go with the forecast, by their public names. `notes` is always among them."""
        tables = {"totals": self.totals, "daily": self.periods.daily, "monthly": self.periods.monthly}
        return {name: table for name, table in tables.items() if table is not None} | {"notes": self.reasons}

    @property
    def reasons(self) -> pd.DataFrame:
        """A row for each finding against a meter: `series`, `status` and `reason`."""
        return notes_table(self.findings, self.data.panel.series)

    @property
    def status_notes(self) -> list[Note]:
        """Notes that name the meters that are not ok."""
        return describe_statuses(self.status, self.findings, self.data.panel.series)

    def reconciled(self, reconciler: Reconciler, multipliers: Tensor) -> tuple["Prediction", GroupSums]:
        """Return the forecast with means that add up to the totals, and what those need of it."""
        means = reconciler.reconciled(self.forecast, self.forecast.origins, multipliers)
        forecast = means if self.point == "mean" else replace(self.forecast, means=means.means)
        return replace(self, forecast=forecast), GroupSums.of(self, reconciler, multipliers)


@dataclass(frozen=True)
class MeterForecasts:
    """Each meter's own forecast, before anything is taken from other meters."""

    forecast: Forecast
    screening: Screening
    findings: list[Finding]
    notes: list[Note]

    def completed(
        self,
        model: Forecaster,
        point: Point,
        references: Mapping[str, Reference],
        adaptation: Adaptation | None,
    ) -> Prediction:
        """Add the customers without readings and the statuses, and adapt the intervals."""
        data, forecast, findings = model.windowed_data, self.forecast, self.findings
        stood_in = customer_rows(forecast, data.panel)
        if stand_ins := fill_in(forecast, data.panel, references, model.quantiles):
            findings = [*without_rows(findings, stood_in), *stand_ins]
        status = statuses(findings, len(data.panel.series))
        if adaptation:
            forecast = adaptation.applied(forecast, adaptation.meters, list(data.panel.series), data.floors())
        forecast = forecast.as_means() if point == "mean" else forecast
        return Prediction(
            model, forecast, point, status, None, self.screening, stood_in, findings, self.notes
        )


def forecast_meters(
    model: Forecaster,
    shared: bool = False,
    changes: Sequence[Change] = (),
    screening: Screening | None = None,
) -> tuple[Forecaster, MeterForecasts]:
    """Return the model under the changes, and its forecasts. The data are screened as they are given."""
    forecast = _forecast(model, shared)
    screening = screening or screen(model, model.windowed_data)
    findings, notes = list(screening.findings), list(screening.notes)
    if changes:
        model, beyond_the_range, supposed = suppose(model, changes)
        notes += supposed
        forecast, findings = _forecast(model, shared), findings + beyond_the_range
    findings += forecast_findings(forecast) + model.findings()
    return model, MeterForecasts(forecast, screening, findings, notes)


def forecast_fleet(
    model: Forecaster,
    point: Point = "median",
    shared: bool = False,
    changes: Sequence[Change] = (),
    adaptation: Adaptation | None = None,
    screening: Screening | None = None,
) -> Prediction:
    """Forecast all of a model's data. They are screened, unless a `screening` stands."""
    model, meters = forecast_meters(model, shared, changes, screening)
    data, broken = model.windowed_data, meters.screening.broken
    customers = (data.panel.series[row] for row in customer_rows(meters.forecast, data.panel))
    references = sum_references(meters.forecast, data, broken, reference_meters(data.panel, customers))
    prediction = meters.completed(model, point, references, adaptation)
    notes = [*prediction.notes, *([adaptation.note] if adaptation else [])]
    if not data.panel.groups:
        return replace(prediction, notes=notes)
    reconciler = Reconciler(model, data, apart=np.append(broken, prediction.stood_in))
    averages, names = reconciler.averages, {row: data.panel.series[row] for row in broken.tolist()}
    reconciliation = averages.reconcile(reconciler.mean_sums(meters.forecast, data.wanted), data.wanted)
    prediction, sums = prediction.reconciled(reconciler, reconciliation.multipliers)
    groups = GroupTotals.of(model, reconciler.hierarchy, averages, reconciliation, sums, names, adaptation)
    return replace(prediction, groups=groups, notes=[*notes, *groups.notes])


def with_a_total(prediction: Prediction) -> Prediction:
    """Return the forecast with the total of all meters, if there are several and they have no groups."""
    panel = prediction.data.panel
    if panel.groups or panel.is_piece or len(panel.series) == 1:
        return prediction
    model = on_other_data(prediction.model, replace(panel, groups={"all meters": panel.series}))
    return forecast_fleet(model, screening=prediction.screening)


def _forecast(model: Forecaster, shared: bool) -> Forecast:
    loader, parts = model.windowed_data.predict_dataloader(), []
    with closing(ProgressBar("Forecast batches", len(loader.alone()))) as progress:
        for part in model.forecast_all(loader if shared else loader.alone(), with_means=True):
            parts.append(part)
            progress.advance()
    return in_order(parts)
