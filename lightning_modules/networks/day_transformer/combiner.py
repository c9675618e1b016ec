"""Weighs the network's two forecasts and the regression, and sets the intervals anew."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.lightning_modules.networks.day_transformer.days import LEVELS, MEDIAN, squash
from metercast.lightning_modules.networks.day_transformer.points import CHANGES, FEATURES, Points
from metercast.lightning_modules.networks.parts import starting_at_zero

HIDDEN = 64
FAILING = 1.0
"""The logarithm of the regression's error over the network's, beyond which its past must be broken."""


class Combiner(nn.Module):
    """Untrained, it weighs the three forecasts by the inverse squares of their errors."""

    widening: Tensor
    """What held-out backtests showed the intervals to lack."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Sequential(
            nn.Linear(FEATURES, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, HIDDEN), nn.SiLU()
        )
        self.output = starting_at_zero(nn.Linear(HIDDEN, 4 + CHANGES + len(LEVELS) - 1))
        self.mean_share = starting_at_zero(nn.Linear(HIDDEN, 1))
        self.register_buffer("widening", torch.ones(()))

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        """Return the quantiles less the network's median, and the change of its mean, in the points' unit."""
        hidden, ratios, ways = self.hidden(points.features), points.features[..., :2], points.changes[..., :2]
        trust, shift, discord, gates, widening = self.output(hidden).split(
            [2, 1, 1, CHANGES, len(LEVELS) - 1], dim=-1
        )
        # All that is changed here rests on the regression, so it fades out where that fails.
        soundness = (-6 * (ratios[..., :1] - FAILING).relu()).exp()
        odds = soundness * (3 * (trust / 3).tanh() - 2 * ratios).exp()
        weights = odds / (1 + odds.sum(dim=-1, keepdim=True))
        share, of_regression = weights.sum(dim=-1, keepdim=True), weights[..., :1]
        others = (gates * squash(points.changes)).sum(dim=-1, keepdim=True) + 0.3 * shift
        mixed = (weights * ways).sum(dim=-1, keepdim=True)
        change = mixed + share * others
        gaps = torch.lerp(points.gaps[..., 0, :], points.gaps[..., 1, :], share)
        gaps = gaps * (soundness * widening.clamp(-2, 2) - of_regression * ratios.diff()).exp()
        # Where the forecasts are far apart, any may be the right one.
        apart = (weights * (ways - mixed).abs()).sum(dim=-1, keepdim=True) + (1 - share) * mixed.abs()
        gaps = (gaps + (discord - 3).sigmoid() * 2 * apart) * self.widening
        quantiles = functional.pad(gaps.cumsum(dim=-1), (1, 0))
        # The mean's loss is noisy, so it teaches only its own layer.
        of_mean = change.detach() * (1 + self.mean_share(hidden.detach()))
        return quantiles - quantiles[..., MEDIAN, None] + change, of_mean[..., 0]
