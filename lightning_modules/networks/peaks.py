"""A scale on which a spiky window's peaks are compressed, and a smooth window stays nearly as it is.

The median of a spiky load lies near its base, and a sum of its past values does not. On a logarithmic scale
it does, and a median stays one when it is mapped back.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

KNEE = 0.15
"""As a share of the mean height above the base, for a window that moves by that height at each step."""
HIGHEST_KNEE, LOWEST_KNEE = 20.0, 0.05
"""In mean heights, which is as good as linear; and in deviations of the series."""
SMALLEST_HEIGHT, SMALLEST_MOVE = 0.05, 0.005


@dataclass(frozen=True)
class PeakScale:
    """Linear up to about `knee` above a window's lowest load, and logarithmic from there to its highest."""

    base: Tensor
    knee: Tensor
    top: Tensor

    @classmethod
    def of(cls, past: Tensor, recent: int) -> "PeakScale":
        """How spiky a window is goes by the moves between its `recent` steps."""
        base, last = past.amin(dim=-1, keepdim=True), past[..., -recent:]
        height = past.mean(dim=-1, keepdim=True) - base + SMALLEST_HEIGHT
        moves = (last[..., 1:] - last[..., :-1]).abs_().sum(dim=-1, keepdim=True)
        move = moves / max(1, last.shape[-1] - 1) + SMALLEST_MOVE
        knee = height * (KNEE * (height / move).square()).clamp(max=HIGHEST_KNEE)
        return cls(base, knee.clamp(min=LOWEST_KNEE), past.amax(dim=-1, keepdim=True))

    def compress(self, load: Tensor) -> Tensor:
        return (load - (self.base - self.knee)).div_(self.knee).log_().mul_(self.knee)

    def expand(self, compressed: Tensor) -> Tensor:
        """Beyond the window's range it goes on in a straight line, so that no forecast can explode."""
        within = torch.minimum(compressed.clamp(min=0), self.compress(self.top))
        slope = (within / self.knee).exp()
        return self.base + self.knee * (slope - 1) + slope * (compressed - within)
