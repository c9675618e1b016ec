"""Customers without readings, forecast from the meter or the group that they are `like`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class Reference:
    """The sums over the usable meters that some customers are like. Those of several pieces add up."""

    meters: int
    usual_load: float
    curves: tuple[Tensor, ...]
    """As `_curves` lists them."""
    exports: bool

    def __add__(self, other: "Reference") -> "Reference":
        curves = tuple(map(torch.add, self.curves, other.curves))
        load, exports = self.usual_load + other.usual_load, self.exports or other.exports
        return Reference(self.meters + other.meters, load, curves, exports)


def absent_customers(panel: Panel, settings: DataSettings) -> tuple[str, ...]:
    if settings.series is not None or not panel.likes:
        return ()
    wanted = panel.likes.keys() - {*panel.series, *(settings.exclude or ())}
    return tuple(name for name in panel.likes if name in wanted)


def with_customers(panel: Panel, settings: DataSettings) -> Panel:
    """Add an empty row for each customer that the data lack. It has the covariates of its reference."""
    if not (absent := absent_customers(panel, settings)):
        return panel
    members = reference_meters(panel, absent)
    models = rows_of([members[panel.likes[name].like][0] for name in absent], panel.series)
    rows = np.append(np.arange(len(panel.series)), models)
    covariates = tuple(covariate.for_rows(rows) for covariate in panel.covariates)
    return replace(panel.with_series(panel.series + absent), covariates=covariates)


def reference_meters(panel: Panel, customers: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return the meters of each meter or group that these customers are like."""
    likes = dict.fromkeys(panel.likes[name].like for name in customers)
    meters = likes.keys() & panel.series if likes else set()
    return {like: (like,) if like in meters else panel.groups.get(like, (like,)) for like in likes}


def customer_rows(forecast: Forecast, panel: Panel) -> np.ndarray:
    """Return the rows that are like another, and have no forecast of their own."""
    rows = rows_of(tuple(panel.likes), panel.series if panel.likes else ())
    return rows[(rows >= 0) & _is_empty(forecast)[rows]]


def sum_references(
    forecast: Forecast, data: WindowedData, broken: np.ndarray, members: Mapping[str, Sequence[str]]
) -> dict[str, Reference]:
    """Add up the references, as far as the data have usable meters of them."""
    assert forecast.means
    is_usable, references = ~_is_empty(forecast), {}
    is_usable[broken] = False
    usable = {data.panel.series[row]: row for row in np.flatnonzero(is_usable).tolist()} if members else {}
    for like, names in members.items():
        if rows := [usable[name] for name in names if name in usable]:
            curves = tuple(curve[0, rows].double().sum(dim=0) for curve in _curves(forecast))
            load, exports = (
                sum(_usual_load(data, row) for row in rows),
                (forecast.means.floor[0, rows] < 0).any(),
            )
            references[like] = Reference(len(rows), load, curves, bool(exports))
    return references


def fill_in(
    forecast: Forecast, panel: Panel, references: Mapping[str, Reference], levels: tuple[float, ...]
) -> list[Finding]:
    """Write the forecasts of the customers that have none, and return a finding for each."""
    customers, findings = defaultdict(list), []
    for row in customer_rows(forecast, panel).tolist():
        customers[panel.likes[panel.series[row]].like].append(row)
    per_kwh = conversion_factor("kWh", panel.unit or "", panel.grid.resolution / HOUR)
    for like, rows in customers.items():
        reference = references.get(like)
        level = reference.usual_load / reference.meters if reference else 0.0
        annual = np.array([panel.likes[panel.series[row]].annual_kwh for row in rows], dtype=float)
        if not reference or (level <= 0 and not np.isnan(annual).all()):
            problem = f"It is like '{like}', which has no usable forecast, or no consumption to scale."
            findings.append(Finding(np.array(rows), "none", problem))
            continue
        wanted = annual * (per_kwh or 1) / (YEAR / panel.grid.resolution)
        scales = torch.from_numpy(np.nan_to_num(wanted / level, nan=1)).float()
        _copy(forecast, reference, rows, scales, levels)
        for row, kwh in zip(rows, annual, strict=True):
            reason = Message("It has no readings, so it is forecast like '{like}'", like=like)
            if not np.isnan(kwh):
                reason += f", scaled to {kwh:,.0f} kWh a year"
                if not per_kwh:
                    reason += Message(" on the assumption that the readings are kWh ({data.unit})")
            findings.append(Finding(np.array([row]), "fallback", reason + "."))
    return findings


def _is_empty(forecast: Forecast) -> np.ndarray:
    return forecast.values[0].isnan().any(dim=-1).numpy()


def _curves(forecast: Forecast) -> tuple[Tensor, ...]:
    assert forecast.means
    intervals = forecast.intervals
    return forecast.values, forecast.means.values, *((intervals.values, intervals.unit) if intervals else ())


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
    forecast: Forecast, reference: Reference, rows: list[int], scales: Tensor, levels: tuple[float, ...]
) -> None:
    assert forecast.means
    means, intervals = forecast.means, forecast.intervals
    for curve, total in zip(_curves(forecast), reference.curves, strict=True):
        curve[0, rows] = scales.view(-1, *[1] * total.dim()) * (total / reference.meters).float()
    means.floor[0, rows] = -torch.inf if reference.exports else 0
    if intervals:
        centre, normal = forecast.values[0, rows, :, None], torch.tensor([*map(NormalDist().inv_cdf, levels)])
        distances = torch.hypot(
            intervals.values[0, rows] - centre, DEVIATION_FROM_REFERENCE * centre * normal
        )
        intervals.values[0, rows] = torch.maximum(centre + normal.sign() * distances, means.floor[0, rows[0]])
