"""The Predictor: a loaded model, trained or pretrained, and the only way to a forecast."""

import hashlib
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import torch

from metercast.config.run_config import RunConfig
from metercast.datamodules.batch import InputSpec
from metercast.datamodules.covariates.stations import with_chosen_stations
from metercast.datamodules.loading.joining import is_covered, joined_in_turn, with_checked_covariates
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import read_chosen_load, read_panel
from metercast.datamodules.notes import as_note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.inheritance import settings_for_use
from metercast.datamodules.preparation.matching import align, read_as_in_training, read_for, schema_of
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part, make_split
from metercast.datamodules.screening.weather.check import ForecastSteps
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import (
    open_for_forecast,
    open_for_scoring,
    open_for_training,
)
from metercast.forecasting import zero_shot
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.kept_weather import as_seen_by, fill_lookback
from metercast.forecasting.model_notes import CUT_SHORT, unseen_meter_notes
from metercast.forecasting.periods.figures import period_figures
from metercast.forecasting.prediction import Prediction, forecast_fleet
from metercast.forecasting.recent_backtest import RecentBacktest, recent_backtest
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.stand_ins import with_customers
from metercast.lightning_modules.forecaster import Forecaster
from metercast.long_range import opening as long_range


class Predictor:
    """Keeps nothing of one forecast for the next, and needs no file of the training.

    With a checkpoint, data are aligned to those of its training. Without one the forecast is zero-shot: the
    pretrained weights are used as they are, and the data are scaled anew each time.
    """

    def __init__(self, config: RunConfig, device: torch.device) -> None:
        self.model, self._config, self._device = config.model.build(), config.model, device
        self.checkpoint_path = config.checkpoint.path.resolve() if config.checkpoint else None
        self.trained_on = config.checkpoint.trained_on if config.checkpoint else None
        self._is_cut_short = bool(config.checkpoint and config.checkpoint.cut_short)
        if config.checkpoint:
            self.model.restore(config.checkpoint)
            self.model.to(device)
            self._fitted_quantiles = config.checkpoint.config["model"]["init_args"].get("quantiles")

    def forecast(self, request: ForecastRequest, panel: Panel | None = None) -> Prediction:
        """Forecast every meter from one origin. `panel` is what `read` gives, if the caller has it."""
        panel = panel or self.read(request)
        if request.archive:
            request.archive.check_fits(panel.grid.resolution, panel.grid.timezone, panel.unit)
        model = self.prepare(request, panel)
        adaptation = self._adaptation(request, model)
        prediction = forecast_fleet(model, request.point, request.across_ranks, request.what_if, adaptation)
        on_the_model = unseen_meter_notes(prediction) if self.trained_on else model.remarks()
        on_the_model += model.quantile_notes()
        notes = [*prediction.data.panel.notes, *[CUT_SHORT] * self._is_cut_short, *on_the_model]
        periods = period_figures(prediction, request.daily, request.monthly, request.limit)
        notes += [*prediction.notes, *periods.notes]
        return replace(prediction, periods=periods, notes=list(map(as_note, notes)))

    def recent_backtest(self, prediction: Prediction) -> RecentBacktest | None:
        """Score such forecasts on the last weeks of the same data. This costs about 28 of them."""
        return recent_backtest(prediction, is_trained=bool(self.trained_on))

    def read(self, request: ForecastRequest) -> Panel:
        """Read the load, join its covariates, and align them to the model."""
        settings, schema = request.data, TrainingSchema()
        if self.trained_on:
            preparation = self.trained_on.preparation
            settings, schema = read_as_in_training(settings, preparation), schema_of(preparation)
        elif request.archive:
            settings = replace(settings, earlier_plan=request.archive.latest_plan())
        load = read_chosen_load(settings, schema)
        steps = self._steps_read(request, load.panel)
        for joined in joined_in_turn(load, settings, schema, steps):
            panel = _with_archived_weather(joined, request, steps)
            if is_covered(panel, schema.covariates or {}, steps):
                break
        panel = with_checked_covariates(panel, settings, schema, steps)
        if self.trained_on:
            return align(panel, settings, self.trained_on.preparation)
        if self._is_long_range(request.data, panel):
            return long_range.with_weather_only(panel)
        return zero_shot.with_usable_covariates(panel, self._spec(panel))

    def prepare(self, request: ForecastRequest, panel: Panel) -> Forecaster:
        """Return the model on the windows of the requested forecast. It shares the Predictor's weights."""
        panel = with_customers(panel, request.data)
        if self._is_long_range(request.data, panel):
            levels = self._levels(request.quantiles)
            return long_range.for_forecast(panel, request.data, request.when, self._config.build, levels)
        data = open_for_forecast(panel, request.data, self._spec(panel), self.trained_on, request.when)
        if self.trained_on:
            model = self._with_quantiles(request.quantiles)
            model.windowed_data = data
        else:
            model = zero_shot.build_for(data, self._config, request.quantiles).to(self._device)
        model.windowed_data.move_to(model.device)
        return model

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        """Return the model on all windows of the validation or the test part."""
        if self.trained_on:
            panel, model = read_for(settings, self.trained_on.preparation), copy(self.model)
            model.windowed_data = open_for_scoring(panel, settings, self._spec(panel), self.trained_on, part)
            return model
        panel = read_panel(settings)
        if self._is_long_range(settings, panel):
            return long_range.for_scoring(panel, settings, part, self._config.build, self.model.quantiles)
        spec = self._spec(panel)
        training_end = make_split(settings.split, panel.grid, panel.steps).validation_start
        panel = zero_shot.with_usable_covariates(panel, spec)
        data = open_for_training(
            with_chosen_stations(panel, training_end, spec.temperature or ()), settings, spec
        )
        return zero_shot.build_for(data, self._config, None).to(self._device)

    def settings_for(
        self, given: Mapping[str, object], quantiles: Sequence[float] | None = None
    ) -> DataSettings:
        """Return a user's --data.* settings, over those of the training if there was one."""
        if self.trained_on:
            return settings_for_use(
                self.trained_on, given, calibrated=bool(self._with_quantiles(quantiles).quantiles)
            )
        return DataSettings().updated(given)

    @cached_property
    def name(self) -> str:
        """The model's name in the archive. A digest tells one training from any other."""
        if not self.trained_on:
            return zero_shot.weights_name(self.model.hparams["weights"])
        # Asking for other quantiles makes no other model, so the name goes by the stored ones.
        arguments = {name: value for name, value in self._config.arguments.items() if name != "quantiles"}
        arguments |= {"quantiles": self._fitted_quantiles} if self._fitted_quantiles else {}
        training = sorted(arguments.items()), self.trained_on.preparation.test_start
        digest = hashlib.sha256(repr(training).encode())
        for tensor in self.model.networks.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
        return f"{type(self.model).__name__}-{digest.hexdigest()[:8]}"

    def _with_quantiles(self, asked: Sequence[float] | None) -> Forecaster:
        return self.model.with_quantiles(self.model.quantiles if asked is None else asked)

    def _is_long_range(self, settings: DataSettings, panel: Panel) -> bool:
        return not self.trained_on and long_range.takes_over(self.model, settings, panel)

    def _spec(self, panel: Panel) -> InputSpec:
        return self.model.input_spec(panel.grid.steps_per_day)

    def _steps_read(self, request: ForecastRequest, panel: Panel) -> ForecastSteps:
        history = max(request.data.lookback_steps(panel.grid.steps_per_day), self._spec(panel).history)
        return request.when.steps_read(panel, Timing.of(request.data, panel.grid), history)

    def _adaptation(self, request: ForecastRequest, model: Forecaster) -> Adaptation | None:
        if not (request.archive and request.adapt and model.quantiles) or model.simulates:
            return None
        data = model.windowed_data
        cutoff = int(data.wanted.cutoffs[0])
        return Adaptation.learn(request.archive, self.name, model.quantiles, data.panel, cutoff)


def _with_archived_weather(panel: Panel, request: ForecastRequest, steps: ForecastSteps) -> Panel:
    if request.archive and request.as_issued:
        return as_seen_by(request.as_issued, request.archive, panel)
    return fill_lookback(panel, request.archive, steps) if request.archive and panel.covariates else panel
