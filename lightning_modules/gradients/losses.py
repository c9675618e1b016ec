"""Training losses over the observed targets."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from metercast.datamodules.batch import Batch
from metercast.lightning_modules.forecasts.scores import pinball

Loss = Literal["l1", "huber", "mse"]
HUBER_DELTA = 0.1


def masked_loss(output: Tensor, batch: Batch, loss: Loss, quantiles: Sequence[float]) -> Tensor:
    """Return the mean loss: one number, or one per network of a Stack.

    An iterated network gives only the horizon's first steps. With quantiles the loss is the pinball loss,
    doubled so that the median's is the absolute error.
    """
    output = output.float() if output.dim() > batch.target.dim() else output.float()[..., None]
    target, mask = batch.target[..., : output.shape[-2]], batch.target_mask[..., : output.shape[-2]]
    error = (output[..., 0] - target) * mask
    if quantiles:
        losses = error.abs() + 2 * pinball(output[..., 1:], target, quantiles) * mask
    elif loss == "huber":
        losses = functional.smooth_l1_loss(error, torch.zeros_like(error), beta=HUBER_DELTA, reduction="none")
    else:
        losses = error.abs() if loss == "l1" else error.square()
    return losses.sum(dim=(-3, -2, -1)) / mask.sum(dim=(-3, -2, -1)).clamp(min=1)
