"""A Batch as sequences [windows, steps, features], with the channels' load first."""

import torch
from torch import Tensor
from torch.nn import functional

from datamodules.batch import Batch


def past_steps(batch: Batch, columns: slice = slice(None)) -> Tensor:
    """With these columns of the past covariates."""
    return torch.cat([batch.past_load.transpose(1, 2), batch.past_covariates[..., columns]], dim=-1)


def decoder_covariates(batch: Batch, start: int) -> Tensor:
    """The calendar and what is known ahead, from `start` steps before the origin."""
    past, future = batch.past_covariates, batch.future_covariates
    return torch.cat([past[:, past.shape[1] - start :, : future.shape[-1]], future], dim=1)


def decoder_steps(batch: Batch, start: int) -> Tensor:
    """The last `start` steps, then the horizon with a load of zero, so that all of it is forecast at once."""
    load = batch.past_load[..., batch.past_load.shape[-1] - start :]
    load = functional.pad(load, (0, batch.future_covariates.shape[1]))
    return torch.cat([load.transpose(1, 2), decoder_covariates(batch, start)], dim=-1)
