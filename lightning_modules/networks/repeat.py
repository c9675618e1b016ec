"""The persistence baseline of Hertel et al., "Transformer Training Strategies"."""

import torch
from torch import Tensor, nn

from datamodules.batch import Batch


class Repeat(nn.Module):
    steps: Tensor

    def __init__(self, lag: int, horizon: int) -> None:
        super().__init__()
        self.register_buffer("steps", torch.arange(horizon) % lag - lag, persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        return batch.past_load[..., self.steps]
