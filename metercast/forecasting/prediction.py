"""One forecast of a fleet: the meters with their statuses, the stand-ins and the totals."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from metercast.config.options import Point
from metercast.datamodules.notes import Note
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.screening.findings import Finding, statuses, without_rows
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.findings import describe_statuses, notes_table
from metercast.forecasting.group_table import GroupTotals, add_up
from metercast.forecasting.stand_ins import fill_in
from metercast.forecasting.what_if import Change, on_other_data, suppose
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast, in_order
from metercast.lightning_modules.forecasts.tables import forecast_table, meters_table
from metercast.lightning_modules.statuses import Screening, forecast_findings, screen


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
        return self._with_chances(table, slice(len(self.status)))

    @cached_property
    def totals(self) -> pd.DataFrame | None:
        if not (groups := self.groups):
            return None
        names = list(self.data.panel.groups)
        table = forecast_table(
            "group", names, groups.forecast, self.data, self.model.quantiles, groups.counts
        )
        return self._with_chances(table, slice(len(self.status), None))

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

    def _with_chances(self, table: pd.DataFrame, rows: slice) -> pd.DataFrame:
        chances = self.periods.chances
        return table if chances is None else table.assign(p_above=chances[rows].ravel())


def forecast_fleet(
    model: Forecaster,
    point: Point = "median",
    shared: bool = False,
    changes: Sequence[Change] = (),
    adaptation: Adaptation | None = None,
    screening: Screening | None = None,
) -> Prediction:
    """Forecast all of a model's data. They are screened as they are given, unless a `screening` stands."""
    panel, levels = model.windowed_data.panel, model.quantiles
    forecast = _forecast(model, shared)
    screening = screening or screen(model, model.windowed_data)
    findings, notes = list(screening.findings), list(screening.notes)
    if changes:
        model, beyond_the_range, supposed = suppose(model, changes)
        notes += supposed
        forecast, findings = _forecast(model, shared), findings + beyond_the_range
    data, stood_in, groups = model.windowed_data, np.zeros(0, dtype=int), None
    findings += forecast_findings(forecast) + model.findings()
    if panel.likes and (stand_ins := fill_in(forecast, data, screening.broken, levels)):
        stood_in = np.concatenate([finding.rows for finding in stand_ins])
        findings = [*without_rows(findings, stood_in), *stand_ins]
    status = statuses(findings, len(panel.series))
    if adaptation:
        forecast = adaptation.applied(forecast, adaptation.meters, list(panel.series), data.floors())
        notes.append(adaptation.note)
    if panel.groups:
        groups, means = add_up(model, forecast, screening, stood_in, status, adaptation)
        forecast, notes = replace(forecast, means=means), [*notes, *groups.notes]
    if point == "mean":
        forecast = forecast.as_means()
    return Prediction(model, forecast, point, status, groups, screening, stood_in, findings, notes)


def with_a_total(prediction: Prediction) -> Prediction:
    """Return the forecast with the total of all meters, if there are several and they have no groups."""
    panel = prediction.data.panel
    if panel.groups or len(panel.series) == 1:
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
