"""Train Transformers that differ only in rate and dropout side by side, at a part of the cost.

The trials of a study share their seed, so they start from the same weights, and draw the same batches and
the same dropout noise. A test holds these trainings to those of `fit`.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.attention import SDPBackend, sdpa_kernel

from benchmarks.tuners.table import PARTS, VALIDATIONS
from metercast.datamodules.batch import Batch
from metercast.datamodules.preparation.preparation import derive_seed
from metercast.datamodules.windows.loaders import ScoringLoader
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.models.transformers import RLIDTTransformer
from metercast.lightning_modules.networks.parts import ByteDropout


class Lockstep:
    def __init__(self, models: Sequence[RLIDTTransformer], data: WindowedData) -> None:
        models[0].attach(data)
        self._models, self._data, self._network = models, data, models[0].networks[0]
        self._shapes = {name: weight.shape for name, weight in self._network.named_parameters()}
        start = nn.utils.parameters_to_vector(self._network.parameters()).detach()
        self._weights = [start.clone().requires_grad_() for _ in models]
        self._dropped = torch.tensor(
            [ByteDropout(model.layer_settings.dropout).dropped_of_256 for model in models]
        )
        self._own_dropped = torch.tensor(0)
        for module in self._network.modules():
            if isinstance(module, ByteDropout):
                module.forward = self._dropout  # type: ignore[method-assign]

    def entries(self, steps: int) -> list[dict[str, Any]]:
        """Return each model's curve, and the errors of the weights that had the least validation MAE."""
        first, data, curves = self._models[0], self._data, []
        groups = [{"params": [weights]} for weights in self._weights]
        optimizer = torch.optim.AdamW(groups, 1.0, first.betas, first.epsilon, first.weight_decay, fused=True)
        loader, validation = data.train_dataloader(), data.val_dataloader()
        best, least = torch.stack(self._weights).detach(), torch.full((len(groups),), math.inf)
        for step in range(steps):
            torch.default_generator.manual_seed(derive_seed(data.trained_on.seeds[0], step))
            batch, weights = loader.batch(0, step), torch.stack(self._weights).detach().requires_grad_()
            first.masked_loss(self._run(weights, batch, training=True)[..., None], batch).sum().backward()
            assert weights.grad is not None
            factors = (first.clip_norm / (weights.grad.norm(dim=1, keepdim=True) + 1e-6)).clamp(max=1)
            for model, group, gradient in zip(
                self._models, optimizer.param_groups, weights.grad * factors, strict=True
            ):
                model.total_steps = steps
                group["lr"], group["params"][0].grad = model.learning_rate_at(step), gradient
            optimizer.step()
            if (step + 1) % (steps // VALIDATIONS) == 0:
                weights = torch.stack(self._weights).detach()
                errors = self._errors(weights, validation)
                curves.append(errors.square().mean(dim=1))
                is_better = errors.abs().mean(dim=1) < least
                best[is_better], least[is_better] = weights[is_better], errors.abs().mean(dim=1)[is_better]
        finals = {part: self._errors(best, data.scoring_loader(part)).square().mean(dim=1) for part in PARTS}
        diverged = curves[-1].isnan()
        return [
            {part: math.nan if diverged[number] else float(finals[part][number]) for part in PARTS}
            | {"curve": curve.tolist()}
            for number, curve in enumerate(torch.stack(curves, dim=1))
        ]

    def _run(self, weights: Tensor, batch: Batch, training: bool) -> Tensor:
        def one(own: dict[str, Tensor], dropped: Tensor) -> Tensor:
            self._own_dropped = dropped
            return functional_call(self._network, own, batch, tie_weights=False)

        self._network.train(training)
        parts = weights.split([shape.numel() for shape in self._shapes.values()], dim=1)
        named = {
            name: part.view(-1, *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
        with sdpa_kernel(SDPBackend.MATH):  # The fused kernel has no rule for vmap.
            return torch.vmap(one, randomness="same")(named, self._dropped)

    def _dropout(self, values: Tensor) -> Tensor:
        """ByteDropout, at each model's own rate."""
        if not self._network.training:
            return values
        words = torch.empty((values.numel() + 7) // 8, dtype=torch.int64).random_(-(2**63), None)
        noise = words.view(torch.uint8)[: values.numel()].view(values.shape).float()
        return values * ((noise - self._own_dropped + 1).clamp(0, 1) * (256 / (256 - self._own_dropped)))

    @torch.no_grad()
    def _errors(self, weights: Tensor, loader: ScoringLoader) -> Tensor:
        """Return [models, points]: the scaled errors."""
        errors, deviation = [], torch.from_numpy(self._data.deviation_for(loader.schedule)).float()
        for indexed in filter(None, loader):
            batch, floor = indexed.batch, indexed.gatherer.floor(indexed.rows, indexed.origins)[..., None]
            values = (self._run(weights, batch, training=False) * batch.scale + batch.offset).maximum(floor)
            error = (values - (batch.target * batch.scale + batch.offset)) / deviation[indexed.rows, None]
            errors.append(error[:, batch.target_mask.bool()])
        return torch.cat(errors, dim=1)
