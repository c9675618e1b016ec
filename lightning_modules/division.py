"""How the ranks divide a training: each takes a part of every batch, or else some of the local models."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import distributed
from torch.optim import Optimizer

from datamodules import ranks
from lightning_modules.teams import Team


class Division:
    """DDP's wrapper cannot do this: it would average unrelated models, and wait for stopped ones."""

    def __init__(self, teams: Sequence[Team], by_model: bool) -> None:
        self._teams, self._by_model = teams, by_model
        self.own = set(teams[ranks.own() :: ranks.count()] if by_model else teams)
        self.seed_keys = () if by_model or ranks.is_first() else (ranks.own(),)
        """What sets this rank's dropout apart from that of others with the same model."""

    def average_gradients(self, teams: Sequence[Team]) -> None:
        if self._by_model or ranks.count() == 1:
            return
        gradients = [weight.grad for team in teams for weight in team.weights if weight.grad is not None]
        if gradients:
            flat = torch.nn.utils.parameters_to_vector(gradients).div_(ranks.count())
            distributed.all_reduce(flat)
            for gradient, part in zip(
                gradients, flat.split([each.numel() for each in gradients]), strict=True
            ):
                gradient.copy_(part.view_as(gradient))

    def exchange(self, optimizer: Optimizer) -> None:
        if ranks.count() == 1:
            return
        if not self._by_model:
            # Only statistics such as batch normalisation's differ.
            buffers = [buffer for team in self._teams for buffer in team.learner.buffers()]
            for own, first in zip(buffers, ranks.from_first([each.cpu() for each in buffers]), strict=True):
                own.copy_(first)
            return
        states = {
            number: _state(team, optimizer) for number, team in enumerate(self._teams) if team in self.own
        }
        for theirs in ranks.gathered(move_data_to_device(states, "cpu")):
            for number in theirs.keys() - states.keys():
                _restore(self._teams[number], optimizer, theirs[number])


def _state(team: Team, optimizer: Optimizer) -> dict[str, Any]:
    moments = [optimizer.state.get(weight) for weight in team.weights]
    return {
        "learner": team.learner.state_dict(),
        "candidate": team.candidate.state_dict(),
        "moments": moments,
    }


def _restore(team: Team, optimizer: Optimizer, state: dict[str, Any]) -> None:
    team.learner.load_state_dict(state["learner"])
    team.candidate.load_state_dict(state["candidate"])
    for weight, moments in zip(team.weights, state["moments"], strict=True):
        if moments:
            optimizer.state[weight] = move_data_to_device(moments, weight.device)
