"""metercast's own pretrained model."""

from dataclasses import replace
from typing import Any

from torch import nn

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.datamodules.covariates.temperature import air_temperatures
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.arguments import require, require_sizes
from metercast.lightning_modules.networks.day_transformer.combiner import Combiner
from metercast.lightning_modules.networks.day_transformer.days import DAYS, HOURS, LEVELS, MOST_LEAD
from metercast.lightning_modules.networks.day_transformer.long_memory import WithLongMemory
from metercast.lightning_modules.networks.day_transformer.network import DayNetwork
from metercast.lightning_modules.networks.day_transformer.windows import DaysOfWindows
from metercast.lightning_modules.networks.wrappers import WithCovariates
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.lightning_modules.pretrained.weights import (
    LATEST,
    NETWORK_ALONE,
    NEWEST,
    WITH_LONG_MEMORY,
    read_weights,
    shipped,
)

FINEST_MINUTES = 5
MOST_STEPS_PER_DAY = HOURS * 60 // FINEST_MINUTES


class DayTransformer(NeuralForecaster):
    """A small pretrained Transformer that weighs simple forecasts of each day. `fit` fine-tunes it.

    Args:
        weights: The name of a shipped set, or a file that `metercast pretrain` wrote. null starts at random.
        temperature: The covariates that are the air's temperature. Told by their names by default.
        width: The width of the Transformer, as in the weights.
        blocks: Its number of blocks, as in the weights.
        architecture: 1 is the network alone, and 2 adds a regression on each meter's own years. As in the
            shipped weights by default, and else 1.
    """

    source = "metercast, pretrained"
    reads_covariates = "all"
    mixes_channels = False
    knows_distribution = True
    file_arguments = ("weights",)
    batch_size = 64
    most_steps = 120
    fewest_calibration_windows = 5000

    def __init__(
        self,
        weights: str | None = NEWEST,
        temperature: list[str] | None = None,
        width: int = 128,
        blocks: int = 3,
        learning_rate: float = 4e-4,
        weight_decay: float = 0.01,
        validate_every: int | None = 40,
        architecture: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            learning_rate=learning_rate,
            weight_decay=weight_decay,
            validate_every=validate_every,
            **kwargs,
        )
        for option in ("normalise_window", "weekly_profile", "iterate"):
            require(not getattr(self, option), option, "left out, as DayTransformer does that itself")
        require_sizes(width=width, blocks=blocks)
        self.weights, self.temperature, self.width, self.blocks = weights, temperature or [], width, blocks
        require(architecture in (None, NETWORK_ALONE, WITH_LONG_MEMORY), "architecture", "1 or 2")
        if not architecture and weights in (LATEST, *shipped()):
            architecture = read_weights(str(weights)).architecture
        self.has_long_memory = architecture == WITH_LONG_MEMORY

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(
            super().input_spec(steps_per_day),
            history=DAYS * steps_per_day,
            validation_share=0.125,
            scoring_batches=max(2, 5 * HOURS / steps_per_day),
            temperature=tuple(self.temperature),
            shares_days=True,
            long_memory=self.has_long_memory,
            longest_span=MOST_LEAD * steps_per_day,
        )

    def labels(self) -> dict[str, str]:
        why = f"{self.weights} has learned from other meters, which must not be these for the scores to hold."
        return {"pretrained": why} if self.weights else {}

    def limitation(self, steps_per_day: int, span: int) -> str | None:
        if not HOURS <= steps_per_day <= MOST_STEPS_PER_DAY:
            minutes = HOURS * 60 / steps_per_day
            return f"DayTransformer serves steps of {FINEST_MINUTES} to 60 minutes, not of {minutes:g}"
        if (days := span / steps_per_day) > MOST_LEAD:
            return f"DayTransformer forecasts up to {MOST_LEAD} days after the last reading, not {days:.1f}"
        return None

    def notes(self) -> list[Note]:
        scales = self.trained_on.preparation.covariates
        units = air_temperatures(scales, self.temperature)
        guessed = [
            f"{scale.name} in {units[scale.name]}"
            for scale in scales
            if scale.name in units and not (scale.measure and scale.measure.unit)
        ]
        if guessed:
            return [Note("covariate_unit_guessed", f"Took {list_names(guessed, 3)}, to judge by the values.")]
        if scales and not units:
            text = Message(
                "No covariate is named as a temperature. If one is, give it as {model.temperature}."
            )
            return [Note("covariate_no_temperature", text)]
        return []

    def assemble(self, dimensions: Dimensions) -> nn.Module:
        """The network has quantiles of its own. Further covariates go through the shared path."""
        network, read = self.build_network(dimensions), dimensions.calendar_features
        if dimensions.celsius is not None:
            read += int(dimensions.celsius[:, :-1].any(dim=0).sum())
        if dimensions.past_features > read:
            network = WithCovariates(network, dimensions, read_past=True)
        return (
            WithLongMemory(network, dimensions, self.network_quantiles) if self.has_long_memory else network
        )

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        if problem := self.limitation(dimensions.steps_per_day, dimensions.horizon):
            remedy = Message("Train a model with {command.fit} and {option.model:ProfileMLP}")
            if dimensions.steps_per_day > MOST_STEPS_PER_DAY:
                remedy += Message(", or add {data.resolution:15min}")
            raise InputError(Message.of(problem, ". ", remedy, "."))
        levels = LEVELS if self.has_long_memory else self.network_quantiles
        return DaysOfWindows(DayNetwork(self.width, self.blocks), dimensions, levels)

    def attach(self, data: WindowedData) -> None:
        super().attach(data)
        if self.weights and not self.ready.any():
            weights = read_weights(self.weights)
            state = weights.state_for(self.width, self.blocks, "model")
            if self.has_long_memory and not weights.combiner:
                text = "The weights {name} have architecture 1. Leave out {model.architecture}."
                raise InputError(Message(text, name=weights.name))
            for network in self.networks.modules():
                if isinstance(network, DayNetwork):
                    network.load_state_dict(state)
                elif isinstance(network, Combiner) and weights.combiner:
                    network.load_state_dict(weights.combiner)
            self.ready.fill_(True)
