"""Chronos's forecasts, kept in a file.

The blend's three seeds give Chronos the same windows, and it is by far their slowest part.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

from datamodules.batch import Batch
from lightning_modules.models.chronos import Pretrained


@contextmanager
def remembering(file: Path) -> Iterator[None]:
    forward = Pretrained.forward
    known: dict[str, Tensor] = torch.load(file, weights_only=True) if file.exists() else {}

    def recall(network: Pretrained, batch: Batch) -> Tensor:
        loads = torch.where(batch.past_mask, batch.past_load, torch.inf)
        keys = [hashlib.sha256(load.numpy().tobytes()).hexdigest() for load in loads]
        if (new := torch.tensor([key not in known for key in keys])).any():
            known.update(
                zip([key for key in keys if key not in known], forward(network, batch[new]), strict=True)
            )
        return torch.stack([known[key] for key in keys])

    with mock.patch.object(Pretrained, "forward", recall):
        yield
    torch.save(known, file)
