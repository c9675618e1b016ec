"""The temporal convolutional network of Bai et al., with a linear head on its last step."""

from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.steps import past_steps


class ResidualBlock(nn.Module):
    """Two causal convolutions over [windows, width, steps]."""

    def __init__(self, inputs: int, width: int, kernel: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for size in (inputs, width):
            convolution = weight_norm(nn.Conv1d(size, width, kernel, dilation=dilation))
            padding = nn.ZeroPad1d(((kernel - 1) * dilation, 0))
            self.layers.extend([padding, convolution, nn.ReLU(), nn.Dropout1d(dropout)])
        self.skip = nn.Identity() if inputs == width else nn.Conv1d(inputs, width, 1)

    def forward(self, values: Tensor) -> Tensor:
        return (self.layers(values) + self.skip(values)).relu()


class TemporalConvolutions(nn.Module):
    """Each block doubles the dilation, and there are as many as it takes to see the whole lookback."""

    def __init__(
        self, dimensions: Dimensions, width: int, kernel: int, dropout: float, calendar: bool
    ) -> None:
        super().__init__()
        self.channels = dimensions.channels
        self.columns = slice(0 if calendar else dimensions.calendar_features, None)
        inputs, seen = self.channels + dimensions.past_features - self.columns.start, 1
        self.blocks = nn.Sequential()
        while seen < max(2, dimensions.lookback):
            dilation = 2 ** len(self.blocks)
            self.blocks.append(ResidualBlock(inputs, width, kernel, dilation, dropout))
            inputs, seen = width, seen + 2 * (kernel - 1) * dilation
        self.head = nn.Linear(width, self.channels * dimensions.horizon)

    def forward(self, batch: Batch) -> Tensor:
        outputs = self.blocks(past_steps(batch, self.columns).transpose(1, 2))
        return self.head(outputs[..., -1]).unflatten(-1, (self.channels, -1))
