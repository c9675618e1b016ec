"""Dropout that is cheap on a CPU, where drawing a float per element costs more than the matrix products."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class ByteDropout(nn.Module):
    """On a CPU one 64-bit draw decides eight elements, so the rate is rounded to a multiple of 1/256."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.set_rate(rate)

    def set_rate(self, rate: float) -> None:
        self.dropped_of_256 = min(round(rate * 256), 255)

    def forward(self, values: Tensor) -> Tensor:
        if not self.training or not self.dropped_of_256:
            return values
        if values.device.type != "cpu":
            return functional.dropout(values, self.dropped_of_256 / 256)
        words = torch.empty((values.numel() + 7) // 8, dtype=torch.int64).random_(-(2**63), None)
        noise = words.view(torch.uint8)[: values.numel()].view(values.shape).to(values.dtype)
        return values * noise.ge_(self.dropped_of_256).mul_(256 / (256 - self.dropped_of_256))
