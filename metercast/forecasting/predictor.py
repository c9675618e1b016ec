"""The Predictor: a loaded model, trained or pretrained, and the only way to a forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch

from metercast.config.run_config import RunConfig
from metercast.datamodules.loading.joining import (
    ChosenLoad,
    Layers,
    is_covered,
    layers_in_turn,
    with_checked_covariates,
)
from metercast.datamodules.loading.steps import read_chosen_load
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.screening.weather.check import ForecastSteps
from metercast.datamodules.settings import DataSettings
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.history import with_history
from metercast.forecasting.kept_weather import as_seen_by, fill_lookback
from metercast.forecasting.periods.figures import period_figures
from metercast.forecasting.prediction import Prediction, forecast_fleet
from metercast.forecasting.recent_backtest import RecentBacktest, recent_backtest
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.stand_ins import with_customers
from metercast.forecasting.trained import TrainedModel
from metercast.forecasting.zero_shot import ZeroShotModel
from metercast.lightning_modules.forecaster import Forecaster
from metercast.long_range import NAME_ENDING
from metercast.long_range.model import LongRange


class Predictor:
    """Keeps nothing of one forecast for the next, and needs no file of the training."""

    def __init__(self, config: RunConfig, device: torch.device) -> None:
        checkpoint = config.checkpoint
        self._loaded = (
            TrainedModel(config.model, checkpoint, device)
            if checkpoint
            else ZeroShotModel(config.model, device)
        )
        self.model, self.schema, self.device, self._config = (
            self._loaded.model,
            self._loaded.schema,
            device,
            config,
        )
        self.checkpoint_path = checkpoint.path.resolve() if checkpoint else None
        self.trained_on = checkpoint.trained_on if checkpoint else None

    @property
    def name(self) -> str:
        """The model's name in the archive."""
        return self._loaded.name

    @property
    def portable_config(self) -> RunConfig:
        """What another process needs to build this Predictor. It has no data and no Trainer."""
        return replace(self._config, data=DataSettings(), trainer={})

    @property
    def reads_all_meters_at_once(self) -> bool:
        return bool(self.trained_on and self.trained_on.preparation.grouping.as_channels)

    def name_of(self, model: Forecaster) -> str:
        """Return the name of this prepared model's forecasts. Long ones are kept apart from the others."""
        return self.name + NAME_ENDING * (isinstance(model, LongRange) and model.reaches_far)

    def settings_for(
        self, given: Mapping[str, object], quantiles: Sequence[float] | None = None
    ) -> DataSettings:
        """Return a user's --data.* settings, over those of the training if there was one."""
        return self._loaded.settings_for(given, quantiles)

    def forecast(self, request: ForecastRequest, panel: Panel | None = None) -> Prediction:
        """Forecast every meter from one origin. `panel` is what `read` gives, if the caller has it."""
        panel = panel or self.read(request)
        if request.archive:
            request.archive.check_fits(panel.grid.resolution, panel.grid.timezone, panel.unit)
        model = self.prepare(request, panel)
        adaptation = self._adaptation(request, model)
        prediction = forecast_fleet(model, request.point, request.across_ranks, request.what_if, adaptation)
        periods = period_figures(prediction, request.daily, request.monthly, request.limit)
        prediction = replace(prediction, periods=periods)
        return replace(prediction, notes=self.notes_on(prediction))

    def notes_on(self, prediction: Prediction) -> list[Note]:
        """Return the notes on a forecast's data, on its model, and on the forecast itself."""
        on_the_model = [*self._loaded.notes(prediction), *prediction.model.quantile_notes()]
        return [*prediction.data.panel.notes, *on_the_model, *prediction.notes, *prediction.periods.notes]

    def reading_settings(self, request: ForecastRequest) -> DataSettings:
        """Return the settings that read as much of the load as is needed, and as it was read before."""
        return with_history(self._loaded.reading_settings(request), request.when, self.model, self.schema)

    def read(self, request: ForecastRequest, load: ChosenLoad | None = None) -> Panel:
        """Read the load unless it is given, join its covariates, and align them to the model."""
        load = load or read_chosen_load(self.reading_settings(request), self.schema)
        return self._aligned(request, self.covering_layers(request, load)[1])

    def covering_layers(self, request: ForecastRequest, load: ChosenLoad) -> tuple[Layers, Panel]:
        """Return the first covariates that cover the forecast, or else the last, and the load with them."""
        steps = self._steps_read(request, load.panel)
        for layers in layers_in_turn(load, self.reading_settings(request), self.schema, steps):
            panel = self._joined(request, load.panel, layers)
            if is_covered(panel, self.schema.covariates or {}, steps):
                break
        return layers, panel

    def join(self, request: ForecastRequest, load: Panel, layers: Layers) -> Panel:
        """Return what `read` would, from a load and covariates that have been read."""
        return self._aligned(request, self._joined(request, load, layers))

    def prepare(self, request: ForecastRequest, panel: Panel) -> Forecaster:
        """Return the model on the screened and scaled windows of the requested forecast."""
        model = self._loaded.for_forecast(with_customers(panel, request.data), request)
        model.windowed_data.move_to(model.device)
        return model

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        """Return the model on all windows of the validation or the test part."""
        return self._loaded.for_scoring(settings, part)

    def recent_backtest(self, prediction: Prediction) -> RecentBacktest | None:
        """Score such forecasts on the last weeks of the same data. This costs about 28 of them."""
        return recent_backtest(prediction, is_trained=bool(self.trained_on))

    def _joined(self, request: ForecastRequest, load: Panel, layers: Layers) -> Panel:
        panel, archive = layers.joined_to(load, self.schema), request.archive
        if archive and request.as_issued:
            return as_seen_by(request.as_issued, archive, panel)
        return (
            fill_lookback(panel, archive, self._steps_read(request, load))
            if archive and panel.covariates
            else panel
        )

    def _aligned(self, request: ForecastRequest, panel: Panel) -> Panel:
        checked = with_checked_covariates(panel, request.data, self.schema, self._steps_read(request, panel))
        return self._loaded.align(checked, request.data)

    def _steps_read(self, request: ForecastRequest, panel: Panel) -> ForecastSteps:
        day = panel.grid.steps_per_day
        history = max(request.data.lookback_steps(day), self.model.input_spec(day).history)
        return request.when.steps_read(panel, Timing.of(request.data, panel.grid), history)

    def _adaptation(self, request: ForecastRequest, model: Forecaster) -> Adaptation | None:
        if not (request.archive and request.adapt and model.quantiles) or model.simulates:
            return None
        data = model.windowed_data
        cutoff = int(data.wanted.cutoffs[0])
        return Adaptation.learn(request.archive, self.name, model.quantiles, data.panel, cutoff)
