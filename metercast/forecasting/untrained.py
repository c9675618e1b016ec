"""Forecasts and scores from pretrained weights as they are. The data are prepared anew each time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from hashlib import sha256
from pathlib import Path

import torch

from metercast.config.layers import Layer
from metercast.config.resolving import resolve
from metercast.config.run_config import RunConfig
from metercast.datamodules.covariates.temperature import air_temperatures_in
from metercast.datamodules.errors import list_names
from metercast.datamodules.notes import log
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.readers.source import read_panel
from metercast.datamodules.schema import TrainingSchema
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import Request, open_for_training, open_without_training
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.predictor import Predictor, Recall
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.pretrained.weights import LATEST, shipped


class UntrainedPredictor(Predictor):
    def __init__(self, config: RunConfig, device: torch.device) -> None:
        self.model, self._config, self._device = config.model.build(), config, device

    @cached_property
    def name(self) -> str:
        """The name of a shipped set of weights, or else a digest of their file."""
        weights = str(self.model.hparams["weights"])
        return (
            weights
            if weights in shipped()
            else f"weights-{sha256(Path(weights).read_bytes()).hexdigest()[:8]}"
        )

    def settings_for(self, given: Mapping[str, object]) -> DataSettings:
        return DataSettings().updated(given)

    def read(self, settings: DataSettings, request: Request, recall: Recall = lambda panel: panel) -> Panel:
        panel = read_panel(settings, TrainingSchema(recall=recall))
        read = air_temperatures_in(panel, self.model.input_spec(panel.grid.steps_per_day).temperature or ())
        if unread := [covariate.name for covariate in panel.covariates if covariate.name not in read]:
            panel = panel.noting(
                f"Not read without training: {list_names(unread, 10)}. Name a temperature that is known "
                "ahead with --model.temperature, or learn others with `metercast fit --model DayTransformer`."
            )
        return replace(panel, covariates=tuple(each for each in panel.covariates if each.name in read))

    def _on_data(self, panel: Panel, settings: DataSettings, request: Request) -> Forecaster:
        return self._on(open_without_training(panel, settings, self.model.input_spec, request))

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        panel = self.read(settings, Request())
        return self._on(open_for_training(settings, self.model.input_spec, read=lambda *_: panel))

    def remarks(self, model: Forecaster, is_forecast: object) -> list[str]:
        return model.remarks()

    def _on(self, data: WindowedData) -> Forecaster:
        model = self._config.model.build()
        model.attach(data)
        if model.quantiles and data.preparation.groups:
            model.total_calibration.fill_(torch.nan)  # So each total gets the interval of its own forecast.
        log.info(f"Using the weights {model.hparams['weights']}, without training")
        return model.to(self._device).eval()


def resolve_or_pretrained(command: str, given: Layer, rest: Sequence[str] = ()) -> RunConfig:
    """Resolve a command's settings with the pretrained weights in place of a checkpoint that is not given."""
    given = given.copy()
    given.values["ckpt_path"] = given.values.get("ckpt_path") or given.values.get("model.weights") or LATEST
    return resolve(command, given, rest)


def open_predictor(config: RunConfig, device: torch.device) -> Predictor:
    return Predictor(config, device) if config.checkpoint else UntrainedPredictor(config, device)
