"""A model from a checkpoint. Data are aligned to those of its training."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch

from metercast.config.run_config import ModelConfig
from metercast.datamodules.errors import MOST_NAMED, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.inheritance import settings_for_use
from metercast.datamodules.preparation.matching import align, read_as_in_training, read_for, schema_of
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_forecast, open_for_scoring
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.request import ForecastRequest
from metercast.lightning_modules.checkpoints import Checkpoint
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.intervals import Calibration
from metercast.lightning_modules.pretrained.weights import shipped

CUT_SHORT = Note(
    "training_cut_short",
    Message(
        "The checkpoint's training was cut short. {command.fit} ends it, "
        "given its last.ckpt as {option.ckpt_path}."
    ),
)


class TrainedModel:
    def __init__(self, config: ModelConfig, checkpoint: Checkpoint, device: torch.device) -> None:
        self.model, self._config, self._trained_on = config.build(), config, checkpoint.trained_on
        self._fitted_quantiles = checkpoint.config["model"]["init_args"].get("quantiles")
        self._is_cut_short = checkpoint.cut_short
        self.model.restore(checkpoint)
        self.model.to(device)
        self.schema = schema_of(checkpoint.preparation)

    @cached_property
    def name(self) -> str:
        """The architecture, with a digest that tells this training from any other."""
        # Asking for other quantiles makes no other model, so the name goes by the stored ones.
        arguments = {name: value for name, value in self._config.arguments.items() if name != "quantiles"}
        if arguments.get("weights") in shipped():
            del arguments[
                "weights"
            ]  # Which set is the default changes with the release. The tensors tell it.
        arguments |= {"quantiles": self._fitted_quantiles} if self._fitted_quantiles else {}
        training = sorted(arguments.items()), self._trained_on.preparation.test_start
        digest = hashlib.sha256(repr(training).encode())
        for tensor in self.model.networks.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
        return f"{type(self.model).__name__}-{digest.hexdigest()[:8]}"

    def settings_for(self, given: Mapping[str, object], quantiles: Sequence[float] | None) -> DataSettings:
        return settings_for_use(
            self._trained_on, given, calibrated=self._copy(quantiles).is_bound_to_its_timing
        )

    def reading_settings(self, request: ForecastRequest) -> DataSettings:
        return read_as_in_training(request.data, self._trained_on.preparation)

    def align(self, panel: Panel, settings: DataSettings) -> Panel:
        return align(panel, settings, self._trained_on.preparation)

    def for_forecast(self, panel: Panel, request: ForecastRequest) -> Forecaster:
        model, spec = self._copy(request.quantiles), self.model.input_spec(panel.grid.steps_per_day)
        model.windowed_data = open_for_forecast(panel, request.data, spec, self._trained_on, request.when)
        return self._for_its_timing(model)

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        panel = read_for(settings, self._trained_on.preparation)
        model, spec = self._copy(None), self.model.input_spec(panel.grid.steps_per_day)
        model.windowed_data = open_for_scoring(panel, settings, spec, self._trained_on, part)
        return self._for_its_timing(model)

    def notes(self, prediction: Prediction) -> list[Note]:
        return [CUT_SHORT] * self._is_cut_short + _unseen_meter_notes(prediction)

    def _for_its_timing(self, model: Forecaster) -> Forecaster:
        """At another issue time or delay, the network's own intervals replace the calibrated ones."""
        data, trained = model.windowed_data, self._trained_on
        if model.knows_distribution and data.timing != Timing.of(trained.settings, data.panel.grid):
            sizes = len(trained.preparation.series), len(trained.preparation.groups)
            model.calibration = Calibration(model.calibration.levels, data.horizon, *sizes)
        return model

    def _copy(self, quantiles: Sequence[float] | None) -> Forecaster:
        """Return a model for one request. It shares the weights."""
        return self.model.with_quantiles(self.model.quantiles if quantiles is None else quantiles)


def _unseen_meter_notes(prediction: Prediction) -> list[Note]:
    """Say how the meters are forecast that the model was not trained on."""
    data, is_forecast = prediction.data, prediction.status != "none"
    is_forecast[prediction.stood_in] = False
    unseen, grouping = data.groups[-1], data.preparation.grouping
    meters = tuple(data.panel.series[row] for row in unseen.rows.ravel() if is_forecast[row])
    if not meters:
        return []
    names = list_names(meters, MOST_NAMED)
    if grouping.centres is not None:
        nearest = [
            f"{data.panel.series[row]} (cluster {model + 1})"
            for indexed in data.predict_dataloader().alone()
            if indexed and indexed.model is None
            for model, windows, _ in indexed.share_out(grouping)
            for row in indexed.rows[windows].flatten().tolist()
            if is_forecast[row]
        ]
        names = list_names(nearest, MOST_NAMED)
        text = f"Not trained on, so forecast by the cluster nearest to their lookback: {names}."
    elif unseen.model is None:
        remedy = "Train again with them, or use a global model."
        text = f"This {data.settings.strategy} model was not trained on {names}. {remedy}"
    else:
        text = f"The model was not trained on {names}, and forecasts them from their lookback alone."
    return [Note("unseen_meters", text, meters)]
