"""Each meter's status in one forecast, and the findings behind it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch

from metercast.datamodules.notes import Note
from metercast.datamodules.screening.anomalies import Anomaly
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.screening.judging import least_effects, rows_at_fault, without_repaired
from metercast.datamodules.windows.reading_checks import (
    anomaly_findings,
    gap_findings,
    reading_anomalies,
    repair_notes,
)
from metercast.datamodules.windows.weather_findings import covariate_findings
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.forecasts.forecast import Forecast, in_order


@dataclass(frozen=True)
class Screening:
    """What is known against a forecast."""

    findings: list[Finding]
    notes: list[Note]
    """What the forecast reads in place of the readings."""
    doubted: np.ndarray
    """The rows whose readings are suspect."""
    broken: np.ndarray
    """The rows whose forecast could multiply a total."""
    trusted: Forecast | None
    """Their forecast from their other readings, a channel each, or else their mean in training."""


def screen(model: ForecastingModule, data: WindowedData) -> Screening:
    """Check all that the wanted forecast rests on."""
    findings = list(gap_findings(data))
    day, cutoff = data.panel.grid.steps_per_day, int(data.wanted.cutoffs[0])
    findings += covariate_findings(data) if model.uses_covariates() else []
    anomalies = reading_anomalies(data) if data.settings.screen else []
    notes = repair_notes(data, anomalies)
    if data.spec.wants_repairs:
        anomalies = without_repaired(anomalies, day)
    suspect = rows_at_fault(anomalies, day, cutoff)
    rows = np.unique(
        [anomaly.row for anomaly in anomalies if anomaly.could_multiply or anomaly.row not in suspect]
    )
    broken, trusted = np.zeros(0, dtype=int), None
    if len(rows):
        as_read, without = (
            _forecast_without(model, data, rows),
            _forecast_without(model, data, rows, anomalies),
        )
        effects = (as_read.values - without.values).abs().mean(dim=-1)[0].numpy()
        suspect.update(rows[~(effects <= least_effects(anomalies, data.as_read, rows, day, cutoff))].tolist())
        anomalies = [anomaly for anomaly in anomalies if anomaly.row in suspect]
        if (
            is_broken := np.isin(rows, [anomaly.row for anomaly in anomalies if anomaly.could_multiply])
        ).any():
            broken = rows[is_broken]
            trusted = _or_as_in_training(without.of_channels(torch.from_numpy(is_broken)), data, broken)
    findings += anomaly_findings(anomalies, data.panel.grid)
    return Screening(findings, notes, np.array(sorted(suspect), dtype=int), broken, trusted)


def forecast_findings(forecast: Forecast) -> list[Finding]:
    rows, is_empty = forecast.rows.flatten().numpy(), forecast.values.isnan().any(dim=-1).flatten().numpy()
    by_rule = forecast.by_rule.flatten().numpy() & ~is_empty
    return [
        Finding(
            rows[by_rule], "fallback", "Its last known week is repeated: the model has nothing to go on."
        ),
        Finding(rows[is_empty], "none", "It has no readings before the origin, so the forecast is empty."),
    ]


def _forecast_without(
    model: ForecastingModule, data: WindowedData, rows: np.ndarray, anomalies: Iterable[Anomaly] = ()
) -> Forecast:
    """Forecast some meters from their readings as they are, but with gaps for these anomalies."""
    read = np.arange(len(data.panel.series)) if data.preparation.grouping.as_channels else rows
    load = np.array(data.as_read[read])
    positions = {row: position for position, row in enumerate(read.tolist())}
    for anomaly in anomalies:
        if anomaly.row in positions:
            load[positions[anomaly.row], anomaly.first : anomaly.stop] = np.nan
    loader = data.of_rows(read, load).predict_dataloader().alone().unrepaired()
    forecast = in_order(list(model.forecast_all(loader, with_means=True)))
    return forecast.of_channels(torch.from_numpy(np.searchsorted(read, rows)))


def _or_as_in_training(forecast: Forecast, data: WindowedData, rows: np.ndarray) -> Forecast:
    usual = torch.from_numpy(data.preparation.scaler.take(data.trained_rows[rows]).mean).float()[:, None]
    assert forecast.means
    means = replace(forecast.means, values=torch.where(forecast.values.isnan(), usual, forecast.means.values))
    return replace(forecast, rows=torch.from_numpy(rows)[None], means=means)
