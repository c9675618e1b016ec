"""The pretrained weights as they are, without a checkpoint. The data are scaled anew each time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from hashlib import sha256
from pathlib import Path

import torch

from metercast.config.run_config import ModelConfig
from metercast.datamodules.batch import InputSpec
from metercast.datamodules.covariates.stations import with_chosen_stations
from metercast.datamodules.covariates.temperature import air_temperatures, fit_scales
from metercast.datamodules.errors import list_names
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.splits import Part, make_split
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_forecast, open_for_training
from metercast.datamodules.windows.regression.long_memory import FEWEST_DAYS_WITH_COVARIATES
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.request import ForecastRequest
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.pretrained.weights import shipped
from metercast.long_range import opening as long_range


class ZeroShotModel:
    """The pretrained network, or the long-range model where the horizon or the step is too long for it."""

    schema = TrainingSchema()

    def __init__(self, config: ModelConfig, device: torch.device) -> None:
        self.model, self._config, self._device = config.build(), config, device

    @cached_property
    def name(self) -> str:
        """The name of a shipped set of weights, or else a digest of their file."""
        weights = self.model.hparams["weights"]
        if weights in shipped():
            return str(weights)
        return f"weights-{sha256(Path(weights).read_bytes()).hexdigest()[:8]}"

    def settings_for(self, given: Mapping[str, object], quantiles: Sequence[float] | None) -> DataSettings:
        return DataSettings().updated(given)

    def reading_settings(self, request: ForecastRequest) -> DataSettings:
        return (
            replace(request.data, earlier_plan=request.archive.latest_plan())
            if request.archive
            else request.data
        )

    def align(self, panel: Panel, settings: DataSettings) -> Panel:
        if long_range.takes_over(self.model, settings, panel):
            return long_range.with_weather_only(panel, self._config)
        return with_usable_covariates(panel, self.model.input_spec(panel.grid.steps_per_day))

    def for_forecast(self, panel: Panel, request: ForecastRequest) -> Forecaster:
        model, settings = self._build(request.quantiles), request.data
        if long_range.takes_over(model, settings, panel):
            return long_range.for_forecast(panel, settings, request.when, self._config, model.quantiles)
        spec = model.input_spec(panel.grid.steps_per_day)
        return self._attached(model, open_for_forecast(panel, settings, spec, None, request.when))

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        model, panel = self._build(None), read_panel(settings)
        if long_range.takes_over(model, settings, panel):
            return long_range.for_scoring(panel, settings, part, self._config, model.quantiles)
        spec = model.input_spec(panel.grid.steps_per_day)
        training_end = make_split(settings.split, panel.grid, panel.steps).validation_start
        panel = with_chosen_stations(self.align(panel, settings), training_end, spec.temperature or ())
        return self._attached(model, open_for_training(panel, settings, spec))

    def notes(self, prediction: Prediction) -> list[Note]:
        return prediction.model.notes()

    def _build(self, quantiles: Sequence[float] | None) -> Forecaster:
        asked = {} if quantiles is None else {"quantiles": quantiles}
        return replace(self._config, arguments={**self._config.arguments, **asked}).build()

    def _attached(self, model: Forecaster, data: WindowedData) -> Forecaster:
        """Give the model networks for the step and the horizon of these data."""
        model.attach(data)
        log.info(f"Using the weights {model.hparams['weights']}, without training")
        return model.to(self._device).eval()


def with_usable_covariates(panel: Panel, spec: InputSpec) -> Panel:
    """Keep the covariates that the weights can read without training."""
    scales = fit_scales(panel.covariates, range(panel.steps), panel.grid)
    temperatures = set(air_temperatures(scales, spec.temperature or ()))
    usable = set(temperatures)
    if spec.long_memory:
        # The temperature of a room or a pipe follows the load, so nobody knows it ahead.
        indoors = {
            scale.name for scale in scales if scale.measure and scale.measure.quantity == "other_temperature"
        }
        usable |= {covariate.name for covariate in panel.covariates if covariate.known_ahead} - indoors
    given = [covariate.name for covariate in panel.covariates if not covariate.from_place]
    days = FEWEST_DAYS_WITH_COVARIATES + 7  # The regression is fitted on Mondays.
    others = [name for name in given if name in usable - temperatures]
    if others and panel.steps < days * panel.grid.steps_per_day:
        counts = f"{list_names(others, 10)} {'counts' if len(others) == 1 else 'count'}"
        panel = panel.noting(
            Note("covariate_too_early", f"{counts} only once there are {days} days of readings.")
        )
    if unused := [name for name in given if name not in usable]:
        remedy = (
            Message("List a column that is known ahead in {data.future_covariates}.")
            if spec.long_memory
            else Message("Name a temperature that is known ahead with {model.temperature}.")
        )
        text = Message(
            "Not read without training: {names}. {remedy} {command.fit} learns other covariates.",
            names=list_names(unused, 10),
            remedy=remedy,
        )
        panel = panel.noting(Note("covariate_unused", text, level="warning"))
    return replace(
        panel, covariates=tuple(covariate for covariate in panel.covariates if covariate.name in usable)
    )
