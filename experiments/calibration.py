"""Calibrate a fitted model's quantiles on the validation part."""

from typing import Any

import torch

from datamodules.datamodule import LoadDataModule
from evaluation.forecast import Forecast
from evaluation.intervals import conformal_corrections, shortfalls
from experiments.trainers import build_trainer, machine_settings
from experiments.watching import ForecastWatcher
from lightning_modules.forecaster import Forecaster

MOST_WINDOWS = 50_000
MOST_SCORES = 2 * 10**7


class Shortfalls(ForecastWatcher):
    def __init__(self) -> None:
        self.parts: list[torch.Tensor] = []

    def see(self, forecast: Forecast) -> None:
        self.parts.append(shortfalls(forecast))


def calibrate(model: Forecaster, data: LoadDataModule, given: dict[str, Any]) -> None:
    """Over all trained meters together, each in the unit of its own window."""
    most = min(MOST_WINDOWS, MOST_SCORES // (data.horizon * len(model.quantiles)))
    loader = data.calibration_loader(model.fewest_calibration_windows, most)
    model.calibration.zero_()
    collected = Shortfalls()
    build_trainer(machine_settings(given), [], [collected]).validate(model, loader, verbose=False)
    if collected.parts:
        model.calibration.copy_(conformal_corrections(torch.cat(collected.parts), model.quantiles))
