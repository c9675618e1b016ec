"""A weighted mean of several networks' forecasts."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from datamodules.batch import Batch


class Weighted(nn.Module):
    weights: Tensor
    best_steps: Tensor
    budgets: Tensor
    """The steps of each member's training, which a refit repeats."""

    def __init__(self, members: Sequence[nn.Module], reaches: Sequence[tuple[int, int]]) -> None:
        """`reaches` are how many steps of past load and of past covariates each member reads."""
        super().__init__()
        self.members, self.reaches = nn.ModuleList(members), reaches
        self.register_buffer("weights", torch.full((len(members),), 1 / len(members)))
        for name in ("best_steps", "budgets"):
            self.register_buffer(name, torch.zeros(len(members), dtype=torch.int64))

    def forward(self, batch: Batch) -> Tensor:
        forecasts = []
        for member, (load, covariates) in zip(self.members, self.reaches, strict=True):
            own = replace(
                batch,
                past_load=batch.past_load[..., -load:],
                past_mask=batch.past_mask[..., -load:],
                past_covariates=batch.past_covariates[:, -covariates:],
                week_slot=batch.week_slot[:, batch.past_load.shape[-1] - load :],
            )
            forecast = member(own).to(self.weights)
            forecasts.append(forecast if forecast.dim() == 3 else forecast[..., 0])
        return (torch.stack(forecasts, dim=-1) * self.weights).sum(dim=-1)
