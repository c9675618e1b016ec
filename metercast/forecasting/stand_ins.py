"""Customers without readings, forecast from the meter or the group that they are `like`."""

from collections import defaultdict
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import Panel, rows_of
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.datamodules.panel.units import conversion_factor
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecasts.forecast import Forecast

YEAR = 365 * DAY
DEVIATION_FROM_REFERENCE = 0.25
"""How far a customer's load is from that of its reference, as a deviation in shares of the load."""


def with_customers(panel: Panel, settings: DataSettings) -> Panel:
    """Add an empty row for each customer that the data lack. It has the covariates of its reference."""
    wanted = panel.likes.keys() - {*panel.series, *(settings.exclude or ())}
    absent = tuple(name for name in panel.likes if name in wanted and settings.series is None)
    if not absent:
        return panel
    models = rows_of([_members(panel, panel.likes[name].like)[0] for name in absent], panel.series)
    rows = np.append(np.arange(len(panel.series)), models)
    covariates = tuple(covariate.for_rows(rows) for covariate in panel.covariates)
    return replace(panel.with_series(panel.series + absent), covariates=covariates)


def fill_in(
    forecast: Forecast, data: WindowedData, broken: np.ndarray, levels: tuple[float, ...]
) -> list[Finding]:
    """Write the forecasts of the customers that have none, and return a finding for each."""
    panel, is_empty = data.panel, forecast.values[0].isnan().any(dim=-1).numpy()
    customers = defaultdict(list)
    for name, row in zip(panel.likes, rows_of(tuple(panel.likes), panel.series).tolist(), strict=True):
        if row >= 0 and is_empty[row]:
            customers[panel.likes[name].like].append(row)
    is_usable, findings = np.append(~is_empty, False), []
    is_usable[broken] = False
    per_kwh = conversion_factor("kWh", panel.unit or "", panel.grid.resolution / HOUR)
    for like, rows in customers.items():
        sources = rows_of(_members(panel, like), panel.series)
        sources = sources[is_usable[sources]]
        level = float(np.mean([_usual_load(data, source) for source in sources])) if len(sources) else 0.0
        annual = np.array([panel.likes[panel.series[row]].annual_kwh for row in rows], dtype=float)
        if not len(sources) or (level <= 0 and not np.isnan(annual).all()):
            problem = f"It is like '{like}', which has no usable forecast, or no consumption to scale."
            findings.append(Finding(np.array(rows), "none", problem))
            continue
        wanted = annual * (per_kwh or 1) / (YEAR / panel.grid.resolution)
        _copy(forecast, sources, rows, torch.from_numpy(np.nan_to_num(wanted / level, nan=1)).float(), levels)
        for row, kwh in zip(rows, annual, strict=True):
            reason = Message("It has no readings, so it is forecast like '{like}'", like=like)
            if not np.isnan(kwh):
                reason += f", scaled to {kwh:,.0f} kWh a year"
                if not per_kwh:
                    reason += Message(" on the assumption that the readings are kWh ({data.unit})")
            findings.append(Finding(np.array([row]), "fallback", reason + "."))
    return findings


def _members(panel: Panel, like: str) -> tuple[str, ...]:
    return (like,) if like in panel.series else panel.groups.get(like, (like,))


def _usual_load(data: WindowedData, row: int) -> float:
    """Return the mean of the last year's readings, or that of the training if it has seen more seasons."""
    panel, preparation, cutoff = data.panel, data.preparation, int(data.wanted.cutoffs[0])
    year = YEAR // panel.grid.resolution
    readings = panel.load[row, max(0, cutoff - year) : cutoff]
    readings = readings[~np.isnan(readings)]
    known = data.trained_rows[row]
    end, start = (pd.Timestamp(time) for time in (preparation.validation_start, preparation.start or pd.NaT))
    is_longer = (
        min((end - start) / panel.grid.resolution, year) > len(readings) if preparation.start else False
    )
    if known >= 0 and (is_longer or not len(readings)) and not np.isnan(preparation.scaler.mean[known]):
        return float(preparation.scaler.mean[known])
    return float(readings.mean(dtype=np.float64)) if len(readings) else 0.0


def _copy(
    forecast: Forecast, sources: np.ndarray, rows: list[int], scales: Tensor, levels: tuple[float, ...]
) -> None:
    assert forecast.means
    means, intervals = forecast.means, forecast.intervals
    for tensor in (forecast.values, means.values, *((intervals.values, intervals.unit) if intervals else ())):
        average = tensor[0, sources].mean(dim=0)
        tensor[0, rows] = scales.view(-1, *[1] * average.dim()) * average
    means.floor[0, rows] = means.floor[0, sources].min()
    if intervals:
        centre, normal = forecast.values[0, rows, :, None], torch.tensor([*map(NormalDist().inv_cdf, levels)])
        distances = torch.hypot(
            intervals.values[0, rows] - centre, DEVIATION_FROM_REFERENCE * centre * normal
        )
        intervals.values[0, rows] = torch.maximum(centre + normal.sign() * distances, means.floor[0, rows[0]])
