"""The policy network: from a state to a probability for each choice of each setting."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

HIDDEN = 32
NEIGHBOURHOOD = 1.0
"""In bins: how far the evidence on one part of a range reaches."""


class Policy(nn.Module):
    """The settings are drawn independently, given the state. At first all choices are equally likely."""

    smoothing: Tensor

    def __init__(self, state_size: int, counts: Sequence[int], ordered: Sequence[bool]) -> None:
        super().__init__()
        self.counts = list(counts)
        self.preference = nn.Parameter(torch.zeros(sum(counts)))
        self.by_state = None
        if state_size:
            self.by_state = nn.Sequential(
                nn.Linear(state_size, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, sum(counts), bias=False)
            )
            nn.init.zeros_(self.by_state.get_parameter("2.weight"))
        blocks = [
            _smoothing(count) if each else torch.eye(count)
            for count, each in zip(counts, ordered, strict=True)
        ]
        self.register_buffer("smoothing", torch.block_diag(*blocks), persistent=False)

    def forward(self, states: Tensor) -> list[Tensor]:
        """Log-probabilities [decisions, choices], for each setting."""
        logits = self.preference.expand(len(states), -1)
        if self.by_state is not None:
            # Scaled, so that a step of the optimiser moves both terms alike.
            logits = logits + self.by_state(states) / HIDDEN**0.5
        return [functional.log_softmax(each, -1) for each in (logits @ self.smoothing).split(self.counts, -1)]


def _smoothing(count: int) -> Tensor:
    distances = torch.arange(count)[:, None] - torch.arange(count)
    return functional.normalize(torch.exp(-0.5 * (distances / NEIGHBOURHOOD) ** 2), dim=0)
