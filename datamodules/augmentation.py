"""Random changes to training windows."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from datamodules.batch import Batch
from datamodules.windows import Windows


@dataclass(frozen=True)
class Augmentation:
    scale: float
    noise: float
    mix: float

    def cut(self, windows: Windows, positions: np.ndarray, seed: int) -> Batch:
        generator = torch.Generator().manual_seed(seed)
        located = windows.cut(positions)
        batch, each_window = located.batch, (len(positions), 1, 1)
        device = batch.past_load.device
        past, target = batch.past_load, batch.target
        if self.mix and len(windows.group.rows) > 1:
            # At the same origin, so that the calendar and the weather fit both.
            partners = torch.randint(len(windows.group.rows), (len(positions),), generator=generator)
            rows = torch.from_numpy(windows.group.rows)[partners]
            other, _ = windows.gatherer.batch(rows, located.origins, batch.series)
            usable = (other.target_mask | ~batch.target_mask).all(dim=-1) & other.past_mask.any(dim=-1)
            share = self.mix * torch.rand(each_window, generator=generator).to(device) * usable[..., None]
            past, target = past.lerp(other.past_load, share), target.lerp(other.target, share)
        if self.scale:
            factor = (self.scale * torch.randn(each_window, generator=generator).to(device)).exp()
            past, target = past * factor, target * factor
        if self.noise:
            past = past + self.noise * torch.randn(past.shape, generator=generator).to(device)
        return replace(batch, past_load=past, target=target * batch.target_mask)
