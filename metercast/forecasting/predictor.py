"""The Predictor: a loaded checkpoint that turns a Panel into a Prediction."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from metercast.config.run_config import Point, RunConfig
from metercast.datamodules.errors import MOST_NAMED, list_names
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.inheritance import settings_for_use
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import (
    Request,
    open_for_forecast,
    open_for_scoring,
    read_for_forecast,
    wanted_forecast,
)
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.kept_weather import fill_lookback
from metercast.forecasting.prediction import Prediction, forecast_fleet
from metercast.forecasting.stand_ins import with_customers
from metercast.forecasting.what_if import Change
from metercast.lightning_modules.forecaster import Forecaster
from metercast.storage.archive import Archive

Recall = Callable[[Panel], Panel]
"""Completes a Panel's covariates while it is read."""


class Predictor:
    """It keeps nothing of one forecast for the next, and needs no file of the training."""

    checkpoint_path: Path | None = None

    def __init__(self, config: RunConfig, device: torch.device) -> None:
        assert config.checkpoint
        self.model = config.model.build()
        self.model.restore(config.checkpoint)
        self.model.to(device)
        self._is_cut_short, self._arguments = config.checkpoint.cut_short, config.model.arguments
        self.checkpoint_path = config.checkpoint.path.resolve()

    @cached_property
    def name(self) -> str:
        """The model's name, with a digest that tells it from any other training."""
        preparation = self.model.trained_on.preparation
        digest = hashlib.sha256(repr((sorted(self._arguments.items()), preparation.test_start)).encode())
        for tensor in self.model.networks.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
        return f"{type(self.model).__name__}-{digest.hexdigest()[:8]}"

    def settings_for(self, given: Mapping[str, object]) -> DataSettings:
        return settings_for_use(self.model.trained_on, given, calibrated=bool(self.model.quantiles))

    def read(self, settings: DataSettings, request: Request, recall: Recall = lambda panel: panel) -> Panel:
        return read_for_forecast(settings, self.model.input_spec, self.model.trained_on, request, recall)

    def weather_from(self, archive: Archive | None, settings: DataSettings, request: Request) -> Recall:
        """Return what fills the gaps in the lookback's covariates from an archive, if there is one."""

        def recall(panel: Panel) -> Panel:
            if not archive or not panel.covariates:
                return panel
            wanted = wanted_forecast(panel, Timing.of(settings, panel.grid), request)
            history = max(settings.lookback or 0, self.model.input_spec(panel.grid.steps_per_day).history)
            return fill_lookback(panel, archive, wanted, history)

        return recall

    def open(self, panel: Panel, settings: DataSettings, request: Request) -> WindowedData:
        return open_for_forecast(panel, settings, self.model.input_spec, self.model.trained_on, request)

    def _on_data(self, panel: Panel, settings: DataSettings, request: Request) -> Forecaster:
        """Return the model on these data. It shares the Predictor's weights."""
        model = copy(self.model)
        model.windowed_data = self.open(panel, settings, request)
        return model

    def prepare(self, panel: Panel, settings: DataSettings, request: Request) -> Forecaster:
        """Return the model on these data and their new customers, ready for the requested forecast."""
        model = self._on_data(with_customers(panel, settings), settings, request)
        model.windowed_data.move_to(model.device)
        return model

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        self.model.attach(open_for_scoring(settings, self.model.input_spec, self.model.trained_on, part))
        return self.model

    def remarks(self, model: Forecaster, is_forecast: np.ndarray) -> list[str]:
        unfinished = (
            "The checkpoint's training was cut short. `metercast fit --ckpt_path` on its last.ckpt ends it."
        )
        return [unfinished] * self._is_cut_short + _describe_untrained(model.windowed_data, is_forecast)

    def predict(
        self,
        panel: Panel,
        settings: DataSettings,
        request: Request,
        point: Point = "median",
        shared: bool = False,
        changes: Sequence[Change] = (),
        archive: Archive | None = None,
    ) -> Prediction:
        """Forecast every meter from one origin.

        Args:
            shared: Whether all ranks call this, and divide the work.
            changes: What is supposed of the covariates.
            archive: The earlier forecasts, to whose errors the intervals are adapted.
        """
        model = self.prepare(panel, settings, request)
        data, adaptation = model.windowed_data, None
        if archive and model.quantiles:
            cutoff = int(data.wanted.cutoffs[0])
            adaptation = Adaptation.learn(archive, self.name, model.quantiles, data.panel, cutoff)
        prediction = forecast_fleet(model, point, shared, changes, adaptation)
        is_forecast = prediction.status != "none"
        is_forecast[prediction.stood_in] = False
        remarks = [*data.panel.repairs, *self.remarks(model, is_forecast), *prediction.remarks]
        return replace(prediction, remarks=remarks)


def _describe_untrained(data: WindowedData, is_forecast: np.ndarray) -> list[str]:
    others = data.groups[-1]
    names = list_names(
        (data.panel.series[row] for row in others.rows.ravel() if is_forecast[row]), MOST_NAMED
    )
    if not names:
        return []
    if data.preparation.grouping.centres is not None:
        nearest = [
            f"{data.panel.series[row]} (cluster {model + 1})"
            for located in data.predict_dataloader().alone()
            if located and located.model is None
            for model, windows, _ in located.share_out(data.preparation.grouping)
            for row in located.rows[windows].flatten().tolist()
            if is_forecast[row]
        ]
        return [
            "Not trained on, so forecast by the cluster nearest to their lookback: "
            f"{list_names(nearest, MOST_NAMED)}."
        ]
    if others.model is None:
        return [
            f"This {data.settings.strategy} model was not trained on {names}. "
            "Train again with them, or use a global model."
        ]
    return [f"The model was not trained on {names}, and forecasts them from their lookback alone."]
