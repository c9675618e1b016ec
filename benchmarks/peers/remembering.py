"""`python -m benchmarks.peers.remembering FILE ARGS`: metercast, with Chronos's forecasts kept in the file.

The blend's three seeds give Chronos the same windows, and it is by far their slowest part.
"""

import hashlib
import sys
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

import cli
from datamodules.batch import Batch
from lightning_modules.chronos import Pretrained


def main() -> int:
    file, forward = Path(sys.argv[1]), Pretrained.forward
    known: dict[str, Tensor] = torch.load(file, weights_only=True) if file.exists() else {}

    def remembering(network: Pretrained, batch: Batch) -> Tensor:
        loads = torch.where(batch.past_mask, batch.past_load, torch.inf)
        keys = [hashlib.sha256(load.numpy().tobytes()).hexdigest() for load in loads]
        if (new := torch.tensor([key not in known for key in keys])).any():
            known.update(
                zip([key for key in keys if key not in known], forward(network, batch[new]), strict=True)
            )
        return torch.stack([known[key] for key in keys])

    with mock.patch.object(Pretrained, "forward", remembering):
        code = cli.main(sys.argv[2:])
    torch.save(known, file)
    return code


if __name__ == "__main__":
    sys.exit(main())
