"""The bank of networks under training: their weights, their early stopping, and their share of the ranks."""

import copy
import math
from collections.abc import Iterable, Sequence

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, distributed, nn
from torch.optim import Optimizer
from torch.optim.swa_utils import get_ema_multi_avg_fn

from metercast.datamodules import ranks
from metercast.datamodules.batch import Batch
from metercast.datamodules.windows.loaders import TrainingStep
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.base import Network
from metercast.lightning_modules.networks.ensembles import Stack

LARGEST_STACKED_NETWORK = 300_000
"""The most parameters of a network that is stacked. A larger one keeps the processor busy by itself."""
VALUES_PER_STACK = 2**21
"""The most inputs and weights of a stack. It bounds the memory of a step, however many models there are."""


class ModelSelection(nn.Module):
    """Early stopping for each independent model. Its state is in buffers, so a checkpoint restores it."""

    best: Tensor
    best_step: Tensor
    """After how many steps each model was best, or -1."""
    checks_since_best: Tensor
    running: Tensor
    diverged: Tensor
    checks: Tensor

    def __init__(self, models: int, patience: int) -> None:
        super().__init__()
        self._patience = patience
        self.register_buffer("best", torch.full((models,), torch.inf))
        self.register_buffer("best_step", torch.full((models,), -1))
        self.register_buffer("checks_since_best", torch.zeros(models, dtype=torch.int64))
        self.register_buffer("running", torch.ones(models, dtype=torch.bool))
        self.register_buffer("diverged", torch.zeros(models, dtype=torch.bool))
        self.register_buffer("checks", torch.tensor(0))

    def running_models(self) -> list[int]:
        return [model for model, running in enumerate(self.running.tolist()) if running]

    def record(self, model: int, score: float | None, step: int) -> bool:
        """Return whether the present weights are the ones to keep. Without a score, the latest are."""
        if score is None or score < self.best[model]:
            self.best_step[model] = step
        if score is None:
            return True
        if score < self.best[model]:
            self.best[model], self.checks_since_best[model] = score, 0
            return True
        self.checks_since_best[model] += 1
        self.running[model] = self.checks_since_best[model] < self._patience
        return False

    def give_up(self, model: int) -> None:
        self.running[model], self.diverged[model] = False, True


class ParameterGroup:
    """One model, or several with stacked weights.

    Its `learner` takes the gradients. Its `candidate`, their running average if there is one, is validated.
    """

    def __init__(self, models: range, networks: nn.ModuleList, averaged: bool) -> None:
        self.models = models
        members = [networks[model] for model in models]
        self.learner = (Stack(members) if len(members) > 1 else copy.deepcopy(members[0])).train()
        self.candidate = copy.deepcopy(self.learner).requires_grad_(False) if averaged else self.learner
        self.weights, self._averages = (
            list((module.weights if isinstance(module, Stack) else module).parameters())
            for module in (self.learner, self.candidate)
        )

    def batch(self, step: TrainingStep) -> Batch:
        return step.stacked_batch(self.models) if len(self.models) > 1 else step.batch(self.models[0])

    def clip_gradients(self, largest: float) -> None:
        if isinstance(self.learner, Stack):
            self.learner.clip_gradients(largest)
        else:
            nn.utils.clip_grad_norm_(self.weights, largest)

    def update_average(self, kept: float) -> None:
        get_ema_multi_avg_fn(kept)(self._averages, self.weights, None)

    def network_of(self, model: int) -> Network:
        if isinstance(self.candidate, Stack):
            return self.candidate.member(self.models.index(model))
        return self.candidate

    def state_of(self, model: int) -> dict[str, Tensor]:
        if isinstance(self.candidate, Stack):
            return self.candidate.state_of(self.models.index(model))
        return self.candidate.state_dict()


class ModelBank:
    """All parameter groups of a training. Each rank takes a part of every batch, or some local models."""

    def __init__(self, networks: nn.ModuleList, data: WindowedData, stackable: bool, averaged: bool) -> None:
        count, size = len(networks), _stack_size(networks, data) if stackable else 1
        spans = (range(first, min(first + size, count)) for first in range(0, count, size))
        self.groups = [ParameterGroup(models, networks, averaged) for models in spans]
        self.group_of = [group for group in self.groups for _ in group.models]
        self._by_model = data.ranks_share_out_models
        self.own = set(self.groups[ranks.own() :: ranks.count()] if self._by_model else self.groups)
        self.seed_keys = () if self._by_model or ranks.is_first() else (ranks.own(),)
        """What sets this rank's dropout apart from that of others with the same model."""

    def own_groups_of(self, models: Iterable[int]) -> list[ParameterGroup]:
        """Return the groups of these models, as far as this rank trains them."""
        groups = dict.fromkeys(self.group_of[model] for model in models)
        return [group for group in groups if group in self.own]

    def average_gradients(self, groups: Sequence[ParameterGroup]) -> None:
        if self._by_model or ranks.count() == 1:
            return
        weights = [weight for group in groups for weight in group.weights]
        if gradients := [weight.grad for weight in weights if weight.grad is not None]:
            flat = nn.utils.parameters_to_vector(gradients).div_(ranks.count())
            distributed.all_reduce(flat)
            for gradient, part in zip(gradients, flat.split(list(map(torch.numel, gradients))), strict=True):
                gradient.copy_(part.view_as(gradient))

    def share_buffers(self) -> None:
        """Let each average of the weights take over statistics such as batch normalisation's."""
        for group in self.groups:
            for kept, learned in zip(group.candidate.buffers(), group.learner.buffers(), strict=True):
                kept.copy_(learned)

    def exchange(self, optimizer: Optimizer) -> None:
        """Give every rank the whole training, so that any can validate or save it."""
        if ranks.count() == 1:
            return
        if not self._by_model:
            # Only statistics such as batch normalisation's differ.
            buffers = [buffer for group in self.groups for buffer in group.learner.buffers()]
            for buffer, first in zip(buffers, ranks.from_first(list(map(Tensor.cpu, buffers))), strict=True):
                buffer.copy_(first)
            return
        states = {}
        for number, group in enumerate(self.groups):
            if group in self.own:
                all_moments = list(map(optimizer.state.get, group.weights))
                states[number] = (group.learner.state_dict(), group.candidate.state_dict(), all_moments)
        for received in ranks.gathered(move_data_to_device(states, "cpu")):
            for number in received.keys() - states.keys():
                group, (learner, candidate, all_moments) = self.groups[number], received[number]
                group.learner.load_state_dict(learner)
                group.candidate.load_state_dict(candidate)
                for weight, moments in zip(group.weights, all_moments, strict=True):
                    if moments:
                        optimizer.state[weight] = move_data_to_device(moments, weight.device)


def _stack_size(networks: nn.ModuleList, data: WindowedData) -> int:
    parameters, dimensions = sum(map(torch.numel, networks[0].parameters())), data.dimensions(0)
    if parameters > LARGEST_STACKED_NETWORK or data.settings.strategy != "local":
        return 1
    covariates = dimensions.past_features > dimensions.calendar_features
    per_window = dimensions.lookback * (1 + covariates * dimensions.past_features)
    per_window += dimensions.horizon * (1 + dimensions.future_features)
    size = max(1, VALUES_PER_STACK // (parameters + data.batch_size * per_window))
    return min(size, math.ceil(len(networks) / ranks.count()))
