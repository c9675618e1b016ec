"""Forecasts and scores from pretrained weights as they are. The data are prepared anew each time."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from datamodules.errors import list_names
from datamodules.messages import log
from datamodules.panel.panel import Panel
from datamodules.preparation.splits import Part
from datamodules.preparation.temperature import air_temperatures_in
from datamodules.readers.source import read_panel
from datamodules.settings import DataSettings
from datamodules.windows.opening import Request, open_for_training, open_without_training
from datamodules.windows.windowed import WindowedData
from lightning_modules.forecaster import Forecaster
from metercast.config.run_config import RunConfig
from metercast.forecasting.predictor import Predictor


class UntrainedPredictor(Predictor):
    def __init__(self, config: RunConfig, device: torch.device) -> None:
        self.model, self._config, self._device = config.model.build(), config, device

    def settings_for(self, given: Mapping[str, object]) -> DataSettings:
        return DataSettings().updated(given)

    def read(self, settings: DataSettings, request: Request) -> Panel:
        panel = read_panel(settings)
        read = air_temperatures_in(panel, self.model.reach(panel.grid.steps_per_day).temperature or ())
        if unread := [covariate.name for covariate in panel.covariates if covariate.name not in read]:
            panel = panel.noting(
                f"Not read without training: {list_names(unread, 10)}. Name a temperature that is known "
                "ahead with --model.temperature, or learn others with `metercast fit --model DayTransformer`."
            )
        return replace(panel, covariates=tuple(each for each in panel.covariates if each.name in read))

    def for_forecast(self, panel: Panel, settings: DataSettings, request: Request) -> Forecaster:
        return self._on(open_without_training(panel, settings, self.model.window_needs, request))

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        panel = self.read(settings, Request())
        return self._on(open_for_training(settings, self.model.window_needs, read=lambda *_: panel))

    def remarks(self, model: Forecaster, is_forecast: object) -> list[str]:
        return model.remarks()

    def _on(self, data: WindowedData) -> Forecaster:
        model = self._config.model.build()
        model.attach(data)
        if model.quantiles and data.preparation.groups:
            model.total_calibration.fill_(torch.nan)  # So each total gets the interval of its own forecast.
        log.info(f"Using the weights {model.hparams['weights']}, without training")
        return model.to(self._device).eval()


def open_predictor(config: RunConfig, device: torch.device) -> Predictor:
    return Predictor(config, device) if config.checkpoint else UntrainedPredictor(config, device)
