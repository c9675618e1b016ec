"""The sequence-to-sequence GRU of Sehovac et al., which is L'Heureux et al.'s baseline."""

import torch
from torch import Tensor, nn

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.steps import past_steps


class EncoderDecoderGRU(nn.Module):
    """The decoder starts from the encoder's state, and reads its own last forecast, in training too."""

    def __init__(self, dimensions: Dimensions, width: int) -> None:
        super().__init__()
        self.encoder = nn.GRU(dimensions.channels + dimensions.past_features, width, batch_first=True)
        self.decoder = nn.GRUCell(dimensions.channels + dimensions.future_features, width)
        self.head = nn.Linear(width, dimensions.channels)

    def forward(self, batch: Batch) -> Tensor:
        state, forecasts = self.encoder(past_steps(batch))[1][0], [batch.past_load[..., -1]]
        for context in batch.future_covariates.unbind(dim=1):
            state = self.decoder(torch.cat([forecasts[-1], context], dim=-1), state)
            forecasts.append(self.head(state))
        return torch.stack(forecasts[1:], dim=-1)
