"""The base of the networks from papers, and the short names of papers that several come from."""

from typing import Any

from torch import nn

from metercast.datamodules.errors import Conflict
from metercast.datamodules.messages import Message
from metercast.lightning_modules.arguments import require_rates, require_sizes
from metercast.lightning_modules.gradients.losses import Loss
from metercast.lightning_modules.networks.transformers.attention import LayerSettings
from metercast.lightning_modules.neural import NeuralForecaster

TRAINING_STRATEGIES = "Hertel et al., training strategies"
BUILDING_LOAD = "Hertel et al., building load"
LHEUREUX = "L'Heureux et al."
RLIDT = "RLIDT"


class PublishedForecaster(NeuralForecaster):
    batch_size = 64
    fewest_calibration_windows = 5000

    def __init__(
        self,
        loss: Loss = "mse",
        learning_rate: float = 1e-3,
        weight_decay: float = 0.01,
        averaging: float = 0.0,
        patience: int = 10,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            loss: The training loss, on standardised load.
            learning_rate: AdamW's rate after the warm-up.
            weight_decay: AdamW's weight decay.
            averaging: Forecast with a running average of the weights that keeps this share at each step; 0
                for none.
            patience: Stop a model after this many validations without a better score.
        """
        super().__init__(
            loss=loss,
            learning_rate=learning_rate,
            weight_decay=weight_decay,
            averaging=averaging,
            patience=patience,
            **kwargs,
        )


def layer_settings(
    d_model: int,
    heads: int,
    feedforward: int,
    dropout: float,
    attention_dropout: float = 0.0,
    activation: type[nn.Module] = nn.ReLU,
) -> LayerSettings:
    """Check a model's arguments of these names, and return them as the settings of a layer."""
    require_sizes(d_model=d_model, heads=heads, feedforward=feedforward)
    if d_model % heads:
        raise Conflict(Message("{model.heads} must be a divisor of {model.d_model}, {size}.", size=d_model))
    require_rates(dropout=dropout, attention_dropout=attention_dropout)
    return LayerSettings(d_model, heads, feedforward, dropout, attention_dropout, activation)
