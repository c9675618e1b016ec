"""Each meter's status in one forecast, and the findings behind it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch

from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.screening.suspects import Anomaly
from metercast.datamodules.windows.reading_doubts import describe_doubt, gap_findings, reading_doubts
from metercast.datamodules.windows.weather_findings import covariate_findings
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.forecasts.forecast import Forecast, in_order

LEAST_EFFECT = 0.03
"""A doubt that is over, or brief, counts if the forecast would differ by this share without its readings."""
BRIEF_HOURS = 6


@dataclass(frozen=True)
class Screening:
    """What is known against a forecast."""

    findings: list[Finding]
    doubted: np.ndarray
    """The rows whose readings are suspect."""
    broken: np.ndarray
    """The rows whose forecast could multiply a total."""
    trusted: Forecast | None
    """Their forecast from their other readings, a channel each, or else their mean in training."""


def screen(model: ForecastingModule, data: WindowedData, forecast: Forecast | None = None) -> Screening:
    """`forecast` is that of all meters from the readings as they are, if it has been made."""
    findings, doubts = list(gap_findings(data)), []
    if data.settings.screen:
        findings += covariate_findings(data) if model.uses_covariates() else []
        doubts = reading_doubts(data)
    brief = BRIEF_HOURS * data.panel.grid.steps_per_day / 24
    lasting = {doubt for doubt in doubts if doubt.ongoing and doubt.steps > brief}
    rows = np.unique([doubt.row for doubt in doubts if doubt.could_multiply or doubt not in lasting])
    broken, trusted, moved = np.zeros(0, dtype=int), None, set[int]()
    if len(rows):
        without = _forecast_without(model, data, rows, doubts)
        as_read = _forecast_without(model, data, rows)
        change, size = (as_read.values - without.values).abs().sum(dim=-1), without.values.abs().sum(dim=-1)
        moved = set(rows[~(change <= LEAST_EFFECT * size)[0].numpy()].tolist())
    doubts = [doubt for doubt in doubts if doubt.row in moved or doubt in lasting]
    if (is_broken := np.isin(rows, [doubt.row for doubt in doubts if doubt.could_multiply])).any():
        broken = rows[is_broken]
        trusted = _or_as_in_training(without.of_channels(torch.from_numpy(is_broken)), data, broken)
    findings += [
        Finding(np.array([doubt.row]), "suspect", describe_doubt(doubt, data.panel)) for doubt in doubts
    ]
    return Screening(findings, np.array([doubt.row for doubt in doubts], dtype=int), broken, trusted)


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
    model: ForecastingModule, data: WindowedData, rows: np.ndarray, doubts: Iterable[Anomaly] = ()
) -> Forecast:
    """Forecast some meters as if the doubted readings were gaps."""
    read = np.arange(len(data.panel.series)) if data.preparation.grouping.as_channels else rows
    load = np.array(data.as_read[read])
    positions = {row: position for position, row in enumerate(read.tolist())}
    for doubt in doubts:
        if doubt.row in positions:
            load[positions[doubt.row], doubt.first : doubt.stop] = np.nan
    loader = data.of_rows(read, load).predict_dataloader().alone().unrepaired()
    forecast = in_order(list(model.forecast_all(loader, with_means=True)))
    return forecast.of_channels(torch.from_numpy(np.searchsorted(read, rows)))


def _or_as_in_training(forecast: Forecast, data: WindowedData, rows: np.ndarray) -> Forecast:
    usual = torch.from_numpy(data.preparation.scaler.take(data.trained_rows[rows]).mean).float()[:, None]
    assert forecast.means
    means = replace(forecast.means, values=torch.where(forecast.values.isnan(), usual, forecast.means.values))
    return replace(forecast, rows=torch.from_numpy(rows)[None], means=means)
