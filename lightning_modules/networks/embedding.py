"""The input embedding of Informer, which Autoformer and FEDformer use without its positions."""

import torch
from torch import Tensor, nn

from lightning_modules.networks.attention import LayerSettings, sinusoids
from lightning_modules.networks.dropout import ByteDropout


class StepConvolution(nn.Conv1d):
    """Over three steps of [windows, steps, width], with the sequence's ends joined."""

    def __init__(self, inputs: int, outputs: int, bias: bool = False) -> None:
        super().__init__(inputs, outputs, 3, padding=1, padding_mode="circular", bias=bias)

    def forward(self, steps: Tensor) -> Tensor:
        return super().forward(steps.transpose(1, 2)).transpose(1, 2)


class StepEmbedding(nn.Module):
    positions: Tensor

    def __init__(self, channels: int, covariates: int, positions: int, settings: LayerSettings) -> None:
        """`positions` is the number of steps, or 0 for no positional encoding."""
        super().__init__()
        self.channels = channels
        self.load = StepConvolution(channels, settings.d_model)
        nn.init.kaiming_normal_(self.load.weight)
        self.covariates = nn.Linear(covariates, settings.d_model, bias=False)
        self.dropout = ByteDropout(settings.dropout)
        table = sinusoids(positions, settings.d_model) if positions else torch.zeros(())
        self.register_buffer("positions", table, persistent=False)

    def forward(self, steps: Tensor) -> Tensor:
        load, covariates = steps[..., : self.channels], steps[..., self.channels :]
        return self.dropout(self.load(load) + self.covariates(covariates) + self.positions)
