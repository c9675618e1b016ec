"""Muon (Jordan et al., 2024) for the inner matrices, and Adam for all other weights.

torch's own Muon always works in bfloat16, which most processors only emulate, and takes no other weights.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

MOMENTUM, SQUARES = 0.95, 0.98
POLYNOMIAL, ITERATIONS = (3.4445, -4.7750, 2.0315), 5
NARROWEST = 48
"""A narrower matrix feeds or reads the hours one by one, and is left to Adam."""


class MuonWithAdam(Optimizer):
    def __init__(
        self, weights: Iterable[Tensor], rate: float, weight_decay: float, dtype: torch.dtype
    ) -> None:
        """Muon's matrix products are taken in `dtype`."""
        super().__init__(weights, {"lr": rate, "weight_decay": weight_decay})
        self._dtype = dtype

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in (weight for weight in group["params"] if weight.grad is not None):
                    is_inner = weight.dim() == 2 and min(weight.shape) >= NARROWEST
                    weight.mul_(1 - group["lr"] * group["weight_decay"] * is_inner)
                    weight.sub_((self._muon if is_inner else self._adam)(weight), alpha=group["lr"])
        return loss

    def _muon(self, weight: Any) -> Tensor:
        momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
        direction = weight.grad.lerp(momentum.lerp_(weight.grad, 1 - MOMENTUM), MOMENTUM)
        is_tall = weight.shape[0] > weight.shape[1]
        direction = (direction.T if is_tall else direction) / (direction.norm() + 1e-12)
        direction = direction.to(self._dtype, memory_format=torch.contiguous_format)
        linear, cubic, quintic = POLYNOMIAL
        for _ in range(ITERATIONS):  # Each brings all singular values nearer to 1.
            gram = direction @ direction.T
            direction = direction.addmm(
                gram.addmm(gram, gram, beta=cubic, alpha=quintic), direction, beta=linear
            )
        # As large as Adam's usual step, so that one rate serves both.
        return (direction.T if is_tall else direction) * 0.2 * max(weight.shape) ** 0.5

    def _adam(self, weight: Any) -> Tensor:
        state = self.state[weight]
        steps = state["steps"] = state.get("steps", 0) + 1
        mean = state.setdefault("mean", torch.zeros_like(weight)).lerp_(weight.grad, 0.1)
        square = state.setdefault("square", torch.zeros_like(weight)).lerp_(weight.grad.square(), 1 - SQUARES)
        return mean / (1 - 0.9**steps) / ((square / (1 - SQUARES**steps)).sqrt() + 1e-8)
