"""The weights under training. A team is one model, or several that train together as stacked weights."""

import copy
import math

import torch
from torch import Tensor, nn

from datamodules import ranks
from datamodules.batch import Batch
from datamodules.datamodule import LoadDataModule
from datamodules.loaders import TrainingStep
from lightning_modules.forecaster import Network
from lightning_modules.networks.stack import Stack

LARGEST_STACKED_NETWORK = 300_000
"""In parameters. A larger one keeps the processor busy by itself."""
VALUES_PER_STACK = 2**21
"""Of inputs and weights together. It bounds the memory of a step, however many models there are."""


class Team:
    """Its `learner` takes the gradients. Its `candidate`, their running average if any, is validated."""

    def __init__(self, models: range, networks: nn.ModuleList, averaged: bool) -> None:
        self.models = models
        members = [networks[model] for model in models]
        self.learner = (Stack(members) if len(members) > 1 else copy.deepcopy(members[0])).train()
        self.candidate = copy.deepcopy(self.learner).requires_grad_(False) if averaged else self.learner
        self.weights, self._averages = _weights(self.learner), _weights(self.candidate)

    def batch(self, step: TrainingStep) -> Batch:
        return step.stacked_batch(self.models) if len(self.models) > 1 else step.batch(self.models[0])

    def clip_gradients(self, largest: float) -> None:
        if isinstance(self.learner, Stack):
            self.learner.clip_gradients(largest)
        else:
            nn.utils.clip_grad_norm_(self.weights, largest, foreach=True)

    @torch.no_grad()
    def update_average(self, share: float) -> None:
        torch._foreach_lerp_(self._averages, self.weights, share)

    def share_buffers(self) -> None:
        """An average of the weights takes over statistics such as batch normalisation's."""
        for own, learned in zip(self.candidate.buffers(), self.learner.buffers(), strict=True):
            own.copy_(learned)

    def network_of(self, model: int) -> Network:
        if isinstance(self.candidate, Stack):
            return self.candidate.member(self.models.index(model))
        return self.candidate

    def state_of(self, model: int) -> dict[str, Tensor]:
        if isinstance(self.candidate, Stack):
            return self.candidate.state_of(self.models.index(model))
        return self.candidate.state_dict()


def form_teams(networks: nn.ModuleList, data: LoadDataModule, stackable: bool, averaged: bool) -> list[Team]:
    count, dimensions = len(networks), data.dimensions(0)
    parameters = sum(each.numel() for each in networks[0].parameters())
    size = 1
    if stackable and parameters <= LARGEST_STACKED_NETWORK and data.settings.strategy == "local":
        covariates = dimensions.past_features > dimensions.calendar_features
        per_window = dimensions.lookback * (1 + covariates * dimensions.past_features)
        per_window += dimensions.horizon * (1 + dimensions.future_features)
        size = max(1, VALUES_PER_STACK // (parameters + data.batch_size * per_window))
        size = min(size, math.ceil(count / ranks.count()))
    return [
        Team(range(first, min(first + size, count)), networks, averaged) for first in range(0, count, size)
    ]


def _weights(learner: nn.Module) -> list[Tensor]:
    return list((learner.weights if isinstance(learner, Stack) else learner).parameters())
