"""Undoes a change of the clock within a window, so that days that are 24 hours apart are alike again."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.day_transformer.weeks import WEEK

FAR = 2**56
"""A distance in `Batch.positions` that keeps windows from sharing a history."""


class OnOneClock(nn.Module):
    """Shows the network each window on the clock of its last known step.

    A meter that feeds in follows the sun more than the clock, so its windows stay as they are.
    """

    def __init__(self, network: nn.Module, dimensions: Dimensions) -> None:
        super().__init__()
        self.network, self.day = network, dimensions.steps_per_day

    def forward(self, batch: Batch, **options: bool) -> Tensor:
        lookback, day = batch.past_load.shape[-1], self.day
        steps = torch.arange(batch.week_slot.shape[1], device=batch.week_slot.device)
        drift = batch.week_slot.long() - steps
        shift = (drift - drift[:, lookback - 1, None] + day // 2) % day - day // 2
        if not torch.compiler.is_exporting() and not shift.any():
            return self.network(batch, **options)
        load = batch.past_load * batch.scale + batch.offset
        feeds_in = (load < -0.01 * batch.scale).flatten(1).any(dim=1)
        shift = torch.where(feeds_in[:, None], 0, shift)
        past, future = (steps - shift)[:, :lookback], (steps - shift)[:, lookback:] - lookback
        positions = batch.positions
        if positions is not None:
            is_recent = shift[:, lookback - WEEK * day :].any(dim=1)
            alone = -FAR - FAR // 2**16 * torch.arange(len(positions), device=positions.device)
            positions = torch.where(is_recent, alone, positions + FAR * shift.any(dim=1))
        aligned = replace(
            batch,
            past_load=_take(batch.past_load, past[:, None], 2),
            past_mask=_take(batch.past_mask, past[:, None], 2),
            past_covariates=_take(batch.past_covariates, past[..., None], 1),
            future_covariates=_take(batch.future_covariates, future[..., None], 1),
            positions=positions,
        )
        back = (steps + shift)[:, None, lookback:, None] - lookback
        return _take(self.network(aligned, **options), back, 2)


def _take(values: Tensor, steps: Tensor, dim: int) -> Tensor:
    return values.gather(dim, steps.clamp(0, values.shape[dim] - 1).expand_as(values))
