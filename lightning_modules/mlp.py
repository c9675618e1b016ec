from typing import Any

from torch import nn

from datamodules.batch import Dimensions, Reach
from lightning_modules import papers
from lightning_modules.forecaster import require_rates, require_sizes
from lightning_modules.networks.mlp import Perceptron
from lightning_modules.published import PublishedForecaster


class MLP(PublishedForecaster):
    """Hidden layers with ReLU on the lookback and the calendar of the first forecast step.

    Args:
        width: The width of the hidden layers. The paper's is 1024.
        layers: The number of hidden layers.
        dropout: The rate of dropout.
    """

    source = papers.TRAINING_STRATEGIES
    stackable = True

    def __init__(self, width: int = 256, layers: int = 2, dropout: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_sizes(width=width, layers=layers)
        require_rates(dropout=dropout)
        self.width, self.layers, self.dropout = width, layers, dropout

    def reach(self, steps_per_day: int) -> Reach:
        return Reach(calendar=1, scoring_batches=32)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return Perceptron(dimensions, self.width, self.layers, self.dropout)
