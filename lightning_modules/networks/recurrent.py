"""Recurrent networks with a linear head: Hertel et al.'s LSTM, and the baselines of the RLIDT paper."""

from torch import Tensor, nn

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.parts import recur
from lightning_modules.networks.steps import past_steps


class Recurrent(nn.Module):
    """The head reads the outputs of `all_steps`, or of the last."""

    def __init__(
        self,
        dimensions: Dimensions,
        cell: type[nn.RNN | nn.GRU | nn.LSTM],
        width: int,
        layers: int,
        dropout: float,
        calendar: bool,
        all_steps: bool,
    ) -> None:
        super().__init__()
        self.channels, self.steps = dimensions.channels, dimensions.lookback if all_steps else 1
        self.columns = slice(0 if calendar else dimensions.calendar_features, None)
        inputs = self.channels + dimensions.past_features - self.columns.start
        self.layers = cell(inputs, width, layers, batch_first=True, dropout=dropout if layers > 1 else 0.0)
        self.head = nn.Linear(self.steps * width, self.channels * dimensions.horizon)

    def forward(self, batch: Batch) -> Tensor:
        outputs, _ = recur(self.layers, past_steps(batch, self.columns))
        return self.head(outputs[:, -self.steps :].flatten(1)).unflatten(-1, (self.channels, -1))
