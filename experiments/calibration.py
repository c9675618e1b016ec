"""Calibrate a fitted model's quantiles on the validation part."""

from typing import Any

import torch

from datamodules.datamodule import LoadDataModule
from datamodules.schedule import Schedule
from datamodules.splits import Part
from evaluation.intervals import conformal_corrections, shortfalls
from evaluation.totals import Totals
from experiments.watching import watch_forecasts
from lightning_modules.forecaster import Forecaster

MOST_WINDOWS = 50_000
MOST_SCORES = 2 * 10**7
FEWEST_ORIGINS_FOR_TOTALS = 200
MOST_POINTS_OF_TOTALS = 5 * 10**6


def calibrate(model: Forecaster, data: LoadDataModule, given: dict[str, Any]) -> None:
    """Over all trained meters together, each in the unit of its own window. Each total by itself."""
    most = min(MOST_WINDOWS, MOST_SCORES // (data.horizon * len(model.quantiles)))
    loader = data.calibration_loader(model.fewest_calibration_windows, most)
    model.calibration.zero_()
    parts: list[torch.Tensor] = []
    watch_forecasts(model, loader, given, lambda forecast: parts.append(shortfalls(forecast)))
    if parts:
        model.calibration.copy_(conformal_corrections(torch.cat(parts), model.quantiles))
    if data.preparation.groups:
        origins = max(FEWEST_ORIGINS_FOR_TOTALS, len(loader.schedule))
        schedule = data.thin(data.schedule("validation", stride=1), origins)
        model.total_calibration.copy_(
            add_up(model, data, schedule, "validation", given).corrections(model.quantiles)
        )


def add_up(
    model: Forecaster, data: LoadDataModule, schedule: Schedule, part: Part, given: dict[str, Any]
) -> Totals:
    """The totals need all meters of an origin, so they are held in memory, and thinned to fit there."""
    groups = data.panel.groups
    schedule = data.thin(schedule, max(1, MOST_POINTS_OF_TOTALS / (len(groups) * data.horizon)))
    totals = Totals(groups, data.panel.series, schedule, scored=True)
    if len(loader := data.loader_for(schedule, part)):
        watch_forecasts(model, loader, given, totals.add)
    return totals
