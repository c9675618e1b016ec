"""Undoes a change of the clock within a window, so that days that are 24 hours apart are alike again."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch
from metercast.lightning_modules.networks.day_transformer.weeks import WEEK

FAR = 2**56
"""A distance in `Batch.positions` that keeps windows from sharing a history."""


class OneClock:
    """Shows a network each window on the clock of its last known step.

    A meter that feeds in follows the sun more than the clock, so its windows stay as they are.
    """

    def __init__(self, batch: Batch, day: int) -> None:
        self._lookback, self._day = batch.past_load.shape[-1], day
        self._steps = torch.arange(batch.week_slot.shape[1], device=batch.week_slot.device)
        drift = batch.week_slot.long() - self._steps
        self._shift = (drift - drift[:, self._lookback - 1, None] + day // 2) % day - day // 2
        self._changes = torch.compiler.is_exporting() or bool(self._shift.any())
        if self._changes:
            load = batch.past_load * batch.scale + batch.offset
            feeds_in = (load < -0.01 * batch.scale).flatten(1).any(dim=1)
            self._shift = torch.where(feeds_in[:, None], 0, self._shift)

    def run(self, network: nn.Module, batch: Batch, **options: bool) -> Tensor:
        if not self._changes:
            return network(batch, **options)
        lookback, steps, shift = self._lookback, self._steps, self._shift
        past, future = (steps - shift)[:, :lookback], (steps - shift)[:, lookback:] - lookback
        positions = batch.positions
        if positions is not None:
            is_recent = shift[:, lookback - WEEK * self._day :].any(dim=1)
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
        return _take(network(aligned, **options), back, 2)


def _take(values: Tensor, steps: Tensor, dim: int) -> Tensor:
    return values.gather(dim, steps.clamp(0, values.shape[dim] - 1).expand_as(values))
