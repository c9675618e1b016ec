"""Quantiles around any network's forecast, learned by the pinball loss."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.parts import starting_at_zero, window_level

HIDDEN = 16
RESTLESS_DAYS = 7


def restlessness(past: Tensor, day: int) -> Tensor:
    """[windows, channels, 1]: how much the last week differed from day to day. Intervals are in this unit."""
    if past.shape[-1] < 3:
        return torch.ones_like(past[..., :1])
    lag = day if past.shape[-1] >= 2 * day else 1
    recent = past[..., -max(RESTLESS_DAYS * day, 28) - lag :]
    change = (recent[..., lag:] - recent[..., :-lag]).abs().mean(dim=-1, keepdim=True)
    return change + 0.1 * (past - past.mean(dim=-1, keepdim=True)).abs().mean(dim=-1, keepdim=True) + 1e-4


class WithQuantiles(nn.Module):
    """Gives [windows, channels, horizon, 1 + levels]: the forecast, which is the median, then the quantiles.

    It learns the gap between each level and the next one towards the median, so quantiles cannot cross.
    """

    outwards: Tensor

    def __init__(self, network: nn.Module, dimensions: Dimensions, levels: Sequence[float]) -> None:
        super().__init__()
        self.network, self.day = network, dimensions.steps_per_day
        self.covariates = nn.Linear(dimensions.future_features, HIDDEN)
        self.load = nn.Linear(4, HIDDEN, bias=False)
        self.steps = nn.Parameter(torch.zeros(dimensions.horizon, HIDDEN))
        self.gaps = starting_at_zero(nn.Linear(HIDDEN, len(levels)))
        side = torch.tensor(levels) - 0.5
        between = (side[:, None] * side > 0) & (side[:, None].abs() <= side.abs())
        self.register_buffer(
            "outwards", between * side.sign() / between.sum(dim=0).max().clamp(min=1), persistent=False
        )

    def forward(self, batch: Batch) -> Tensor:
        forecast = self.network(batch).float()
        past, centre = batch.past_load, forecast.detach()
        (level, spread), unit = window_level(past), restlessness(past, self.day)
        # The last day repeated; with a shorter lookback, all of it.
        last_day = past[..., -self.day :]
        repeated = last_day[..., torch.arange(centre.shape[-1], device=past.device) % last_day.shape[-1]]
        features = [
            (centre - level) / spread,
            (centre - repeated) / spread,
            (centre - past[..., -1:]) / spread,
        ]
        features = [*features, (unit / spread).log().expand_as(centre)]
        hidden = self.load(torch.stack(features, dim=-1).clamp(-5, 5)) + self.steps
        hidden = functional.silu(hidden + self.covariates(batch.future_covariates)[:, None])
        offsets = functional.softplus(self.gaps(hidden).float()) @ self.outwards * unit[..., None]
        return torch.cat([forecast[..., None], centre[..., None] + offsets], dim=-1)
