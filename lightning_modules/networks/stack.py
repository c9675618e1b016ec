"""Many networks of one shape as stacked weights, so that one call runs them all. No network knows of it."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call

from datamodules.batch import Batch


class Stack(nn.Module):
    """Takes a Batch whose tensors have a first dimension for the networks."""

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
        return torch.vmap(one, randomness="different")(weights, vars(batch))

    def state_of(self, member: int) -> dict[str, Tensor]:
        weights = {
            name: stacked[member].detach() for name, stacked in zip(self.names, self.weights, strict=True)
        }
        return self.template.state_dict() | weights

    def member(self, member: int) -> Callable[[Batch], Tensor]:
        return lambda batch: functional_call(self.template, self.state_of(member), batch)

    def clip_gradients(self, largest: float) -> None:
        """Each network by its own norm, as `clip_grad_norm_` would."""
        gradients = [weights.grad for weights in self.weights if weights.grad is not None]
        if gradients:
            norms = torch.stack([each.flatten(1).norm(dim=1) for each in gradients]).norm(dim=0)
            factors = (largest / (norms + 1e-6)).clamp(max=1.0)
            for each in gradients:
                each.mul_(factors.view(-1, *[1] * (each.dim() - 1)))
