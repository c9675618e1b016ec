"""What a forecast needs of pretrained weights that are used as they are, without a checkpoint."""

from collections.abc import Sequence
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from metercast.config.run_config import ModelConfig
from metercast.datamodules.batch import InputSpec
from metercast.datamodules.covariates.temperature import air_temperatures_in
from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.pretrained.weights import shipped


def weights_name(weights: str) -> str:
    """Return the name of a shipped set of weights, or else a digest of their file."""
    return (
        weights if weights in shipped() else f"weights-{sha256(Path(weights).read_bytes()).hexdigest()[:8]}"
    )


def with_usable_covariates(panel: Panel, spec: InputSpec) -> Panel:
    """Keep the covariates that the weights can read without training."""
    ahead = [covariate.name for covariate in panel.covariates if covariate.known_ahead]
    usable = ahead if spec.long_memory else list(air_temperatures_in(panel, spec.temperature or ()))
    if unused := [covariate.name for covariate in panel.covariates if covariate.name not in usable]:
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


def build_for(data: WindowedData, config: ModelConfig, quantiles: Sequence[float] | None) -> Forecaster:
    """Return the pretrained model, with networks for the step and the horizon of these data."""
    if quantiles is not None:
        config = replace(config, arguments={**config.arguments, "quantiles": list(quantiles)})
    model = config.build()
    model.attach(data)
    log.info(f"Using the weights {model.hparams['weights']}, without training")
    return model.eval()
