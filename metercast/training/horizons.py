"""Refuse to train for a horizon that the model cannot serve, before anything is allocated for it."""

from metercast.config.members import MEMBERS
from metercast.config.run_config import ModelConfig
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.preparation.schedule import Timing
from metercast.lightning_modules.catalogue import is_built_in
from metercast.lightning_modules.neural import NeuralForecaster

MOST_DAYS, MOST_STEPS = 31, 31 * 24
"""Beyond both, a network grows very large, and its lookback of some weeks cannot show it the season."""
WITHOUT_TRAINING = Message(
    "Months ahead need no training: run {command.predict} with this {data.horizon} and no checkpoint."
)


def check_horizon(model: ModelConfig, timing: Timing) -> None:
    day = timing.grid.steps_per_day
    has_network = issubclass(model.kind, NeuralForecaster) or MEMBERS in model.arguments
    is_too_long = timing.issue_time is None and timing.steps > max(MOST_DAYS * day, MOST_STEPS)
    limitation = model.build().limitation(day, timing.span)
    if is_too_long and has_network and is_built_in(model.kind):
        problem = f"A network is trained for up to {MOST_DAYS} days ahead, not {timing.steps / day:,.0f}. "
        raise InputError(problem + WITHOUT_TRAINING)
    if limitation:
        other = Message("Choose another {option.model}, which {command.models} lists. ")
        raise InputError(f"{limitation}. " + other + WITHOUT_TRAINING)
