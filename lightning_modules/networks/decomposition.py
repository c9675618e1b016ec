"""Series as a trend and a seasonal rest, along the steps of [windows, steps, width]."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


def moving_average(values: Tensor, kernel: int) -> Tensor:
    """Centred, with the first and the last value repeated, so that it keeps the length."""
    before, after = (
        values[:, :1].expand(-1, kernel // 2, -1),
        values[:, -1:].expand(-1, (kernel - 1) // 2, -1),
    )
    # By running sums, which cost the same for any kernel.
    sums = torch.cat([torch.zeros_like(values[:, :1]), before, values, after], dim=1).float().cumsum(dim=1)
    return (sums[:, kernel:] - sums[:, :-kernel]) / kernel


class Decomposition(nn.Module):
    """Autoformer's with one kernel. With several, FEDformer's mixture, which each value weighs."""

    def __init__(self, kernels: Sequence[int]) -> None:
        super().__init__()
        self.kernels = tuple(kernels)
        self.gate = nn.Linear(1, len(kernels)) if len(kernels) > 1 else None

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The seasonal part and the trend."""
        if self.gate is None:
            trend = moving_average(values, self.kernels[0])
        else:
            averages = torch.stack([moving_average(values, kernel) for kernel in self.kernels])
            scores = self.gate.weight.view(-1, 1, 1, 1) * values + self.gate.bias.view(-1, 1, 1, 1)
            trend = (scores.softmax(dim=0) * averages).sum(dim=0)
        return values - trend, trend
