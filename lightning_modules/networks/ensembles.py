"""Several networks as one: stacked weights that train in one call, or a weighted mean of their forecasts."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.func import functional_call

from metercast.datamodules.batch import Batch


class Stack(nn.Module):
    """Runs many networks of one shape at once, on a Batch whose tensors have a first dimension for them."""

    def __init__(self, networks: Sequence[nn.Module]) -> None:
        super().__init__()
        self.template = copy.deepcopy(networks[0]).requires_grad_(False)
        self.names = [name for name, _ in self.template.named_parameters()]
        self.weights = nn.ParameterList(
            torch.stack([network.get_parameter(name).detach() for network in networks]) for name in self.names
        )

    def forward(self, batch: Batch) -> Tensor:
        def one(weights: dict[str, Tensor], tensors: dict[str, Tensor]) -> Tensor:
            return functional_call(self.template, weights, Batch(**tensors))

        weights = dict(zip(self.names, self.weights, strict=True))
        return torch.vmap(one, randomness="different")(weights, batch.tensors)

    def state_of(self, member: int) -> dict[str, Tensor]:
        weights = zip(self.names, self.weights, strict=True)
        return self.template.state_dict() | {name: stacked[member].detach() for name, stacked in weights}

    def member(self, member: int) -> Callable[[Batch], Tensor]:
        return lambda batch: functional_call(self.template, self.state_of(member), batch)

    def clip_gradients(self, largest: float) -> None:
        """Clip each network's gradients by their own norm, as `clip_grad_norm_` would."""
        gradients = [weights.grad for weights in self.weights if weights.grad is not None]
        if gradients:
            norms = torch.stack([gradient.flatten(1).norm(dim=1) for gradient in gradients]).norm(dim=0)
            factors = (largest / (norms + 1e-6)).clamp(max=1.0)
            for gradient in gradients:
                gradient.mul_(factors.view(-1, *[1] * (gradient.dim() - 1)))


class Weighted(nn.Module):
    weights: Tensor
    best_steps: Tensor
    budgets: Tensor
    """The steps of each member's training, which a refit repeats."""

    def __init__(
        self,
        members: Sequence[nn.Module],
        steps_read: Sequence[tuple[int, int]],
        horizon: int,
        distribution_member: int | None,
    ) -> None:
        """
        Args:
            steps_read: How many steps of past load and of past covariates each member reads.
            distribution_member: The member that knows the distribution. The blend takes its quantiles and its
                mean, and it stands in for the others as far as their lookback lacks readings, and beyond
                the `horizon` that they were trained for.
        """
        super().__init__()
        self.members, self.steps_read = nn.ModuleList(members), steps_read
        self.horizon, self.distribution_member = horizon, distribution_member
        self.register_buffer("weights", torch.full((len(members),), 1 / len(members)))
        for name in ("best_steps", "budgets"):
            self.register_buffer(name, torch.zeros(len(members), dtype=torch.int64))

    def forward(self, batch: Batch, return_mean: bool = False) -> Tensor:
        outputs, knowns, lookback = [], [], batch.past_load.shape[-1]
        for number, (member, (load, covariates)) in enumerate(
            zip(self.members, self.steps_read, strict=True)
        ):
            ahead = batch.horizon if number == self.distribution_member else self.horizon
            cropped = replace(
                batch,
                past_load=batch.past_load[..., -load:],
                past_mask=batch.past_mask[..., -load:],
                past_covariates=batch.past_covariates[:, -covariates:],
                future_covariates=batch.future_covariates[:, :ahead],
                week_slot=batch.week_slot[:, lookback - load : lookback + ahead],
                target=batch.target[..., :ahead],
                target_mask=batch.target_mask[..., :ahead],
            )
            gives_mean = return_mean and number == self.distribution_member
            output = (member(cropped, return_mean=True) if gives_mean else member(cropped)).to(self.weights)
            outputs.append(output if output.dim() == 4 else output[..., None])
            knowns.append(cropped.past_mask)
        forecasts = torch.stack([output[..., : self.horizon, 0] for output in outputs], dim=-1)
        if self.distribution_member is None:
            return (forecasts * self.weights).sum(dim=-1)
        trust = torch.stack([known.float().mean(dim=-1, keepdim=True).square() for known in knowns], dim=-1)
        distribution = outputs[self.distribution_member]
        shift = ((forecasts - distribution[..., : self.horizon, :1]) * self.weights * trust).sum(dim=-1)
        return distribution + nn.functional.pad(shift, (0, batch.horizon - self.horizon))[..., None]
