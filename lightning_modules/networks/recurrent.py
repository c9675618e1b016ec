"""Recurrent networks: Hertel et al.'s LSTM and the RLIDT paper's baselines, which have a linear head, and
the sequence-to-sequence GRU of Sehovac et al., which is L'Heureux et al.'s baseline."""

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import Decoding, past_steps, recur, true_loads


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


class EncoderDecoderGRU(nn.Module):
    """The decoder starts from the encoder's state, and reads the load of the step before."""

    def __init__(self, dimensions: Dimensions, width: int, decoding: Decoding) -> None:
        super().__init__()
        self.decoding = decoding
        self.encoder = nn.GRU(dimensions.channels + dimensions.past_features, width, batch_first=True)
        self.decoder = nn.GRUCell(dimensions.channels + dimensions.future_features, width)
        self.head = nn.Linear(width, dimensions.channels)

    def forward(self, batch: Batch) -> Tensor:
        state, load, forecasts = self.encoder(past_steps(batch))[1][0], batch.past_load[..., -1], []
        truth = true_loads(batch) if self.training and self.decoding.teacher_forcing else None
        for step, context in enumerate(self.decoding.contexts(batch).unbind(dim=1)):
            state = self.decoder(torch.cat([load, context], dim=-1), state)
            forecasts.append(self.head(state))
            load = forecasts[-1] if truth is None else truth[..., step]
        return torch.stack(forecasts, dim=-1)
