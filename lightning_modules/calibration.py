"""Calibrate a fitted model's quantiles, and those of its totals, on the validation part."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from datamodules.preparation.preparation import Preparation
from datamodules.preparation.schedule import Schedule
from datamodules.preparation.splits import Part
from datamodules.windows.windowed import WindowedData
from lightning_modules.base import ForecastingModule
from lightning_modules.forecasts.forecast import Forecast
from lightning_modules.forecasts.intervals import conformal_corrections, shortfalls
from lightning_modules.forecasts.totals import Totals

MOST_WINDOWS = 50_000
MOST_SCORES = 2 * 10**7
FEWEST_ORIGINS_FOR_TOTALS = 200
MOST_POINTS_OF_TOTALS = 5 * 10**6


def calibrate_quantiles(model: ForecastingModule, data: WindowedData) -> None:
    """Calibrate all trained meters together, each in the unit of its own window, and each total by itself."""
    most = min(MOST_WINDOWS, MOST_SCORES // (data.horizon * len(model.quantiles)))
    loader = data.calibration_loader(model.fewest_calibration_windows, most)
    model.calibration.zero_()
    if parts := [shortfalls(forecast) for forecast in model.forecast_all(loader)]:
        model.calibration.copy_(conformal_corrections(torch.cat(parts), model.quantiles))
    if data.preparation.groups:
        origins = max(FEWEST_ORIGINS_FOR_TOTALS, len(loader.schedule))
        schedule = data.thin(data.schedule("validation", stride=1), origins)
        totals = add_up(model, data, schedule, "validation")
        model.total_calibration.copy_(totals.corrections(model.quantiles))


def add_up(model: ForecastingModule, data: WindowedData, schedule: Schedule, part: Part) -> Totals:
    """Sum the forecasts by group. That needs all meters of an origin in memory, so origins are thinned."""
    groups = data.panel.groups
    schedule = data.thin(schedule, max(1, MOST_POINTS_OF_TOTALS / (len(groups) * data.horizon)))
    totals = Totals(groups, data.panel.series, schedule, scored=True)
    for forecast in model.forecast_all(data.loader_for(schedule, part)):
        totals.add(forecast)
    return totals


def corrections_of_totals(state: Mapping[str, Tensor], known: Preparation, groups: Iterable[str]) -> Tensor:
    """Return a state's calibration for these groups, with NaN for one that it does not know."""
    unknown = torch.full_like(state["calibration"], torch.nan)
    by_group = dict(zip(known.groups, state.get("total_calibration", ()), strict=True))
    return torch.stack([by_group.get(name, unknown) for name in groups]).cpu()


def calibrated_totals(model: ForecastingModule, totals: Totals) -> Forecast:
    if not model.quantiles:
        return totals.forecast(())
    buffers, known = dict(model.named_buffers(recurse=False)), model.trained_on.preparation
    return totals.forecast(model.quantiles, corrections_of_totals(buffers, known, totals.names))
