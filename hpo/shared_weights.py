"""The agent's environment: one Transformer that trains under changing settings, and scores itself."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.loaders import derive_seed
from evaluation.metrics import ForecastErrors
from experiments.trainers import build_trainer, machine_settings, training_precision
from lightning_modules.networks.attention import Attention
from lightning_modules.networks.dropout import ByteDropout
from lightning_modules.networks.encoder_decoder import Core
from lightning_modules.rlidt_transformer import RLIDTTransformer

STEERED = {"model.learning_rate": float, "model.layers": int, "model.heads": int, "model.dropout": float}
DIVERGED = 100
"""An error this many times that of a meter's mean, and of the error before the action."""


@dataclass(frozen=True)
class EpisodeSettings:
    """What an episode is.

    Args:
        actions: Choices of settings per episode.
        steps: Training steps under each choice.
        windows: About how many validation windows give each reward, per model.
    """

    actions: int = 4
    steps: int = 10
    windows: int = 256

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value < 1:
                raise InputError(f"--episode.{name} must be 1 or more.")


class SharedWeights:
    """`model` is the deepest. A choice runs its first layers, and heads only reshape the same projections."""

    def __init__(
        self, model: RLIDTTransformer, data: LoadDataModule, episode: EpisodeSettings, trainer: dict[str, Any]
    ) -> None:
        model.build(data)
        model.ready.fill_(True)
        self._model = model.to(build_trainer(machine_settings(trainer), [], []).strategy.root_device)
        self._halved = str(training_precision(model, trainer)).startswith("bf16")
        self._data, self._loader, self._steps = data, data.train_dataloader(), episode.steps
        self._validation = data.thinned_validation(episode.windows)
        self._optimizer = torch.optim.AdamW(
            model.networks.parameters(), model.learning_rate, model.betas, model.epsilon, model.weight_decay
        )
        self._step = 0
        self.error, self.state = self._validate()

    def act(self, settings: Mapping[str, Any]) -> float | None:
        """Train under these settings, and give the validation MSE. A divergence is undone and gives None."""
        before = copy.deepcopy(self.state_dict())
        self._steer(settings)
        self._model.train()
        for _ in range(self._steps):
            self._train_step()
        error, state = self._validate()
        if not error < DIVERGED * max(1, self.error):
            self.load_state_dict({**before, "step": self._step})
            return None
        self.error, self.state = error, state
        return error

    def weights_for(self, settings: Mapping[str, Any]) -> dict[str, Tensor]:
        """As the state of an ordinary model with these settings."""
        self._steer(settings)
        networks = copy.deepcopy(self._model.networks)
        for core in _all(networks, Core):
            core.drop_idle_layers()
        others = {name: each for name, each in self._model.forecasting_state().items() if "." not in name}
        return others | {name: each.cpu() for name, each in networks.state_dict(prefix="networks.").items()}

    def state_dict(self) -> dict[str, Any]:
        return {
            "networks": self._model.networks.state_dict(),
            "optimizer": self._optimizer.state_dict(),
            "step": self._step,
            "error": self.error,
            "state": self.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._model.networks.load_state_dict(state["networks"])
        self._optimizer.load_state_dict(state["optimizer"])
        self._step, self.error, self.state = state["step"], state["error"], state["state"]

    def _steer(self, settings: Mapping[str, Any]) -> None:
        rate, layers, heads, dropout = map(settings.get, STEERED)
        networks = self._model.networks
        self._optimizer.param_groups[0]["lr"] = rate or self._model.learning_rate
        for core in _all(networks, Core) if layers else ():
            core.depth = layers
        for attention in _all(networks, Attention) if heads else ():
            attention.heads = heads
        for each in _all(networks, ByteDropout) if dropout is not None else ():
            each.set_rate(dropout)

    def _train_step(self) -> None:
        model = self._model
        for number, network in enumerate(model.networks):
            model.seed_dropout(derive_seed(self._data.seeds[number], self._step))
            batch = self._loader.batch(number, self._step).to(model.device)
            with torch.autocast(model.device.type, torch.bfloat16, enabled=self._halved):
                output = network(batch)
            model.masked_loss(output, batch).backward()
            if model.clip_norm:
                nn.utils.clip_grad_norm_(network.parameters(), model.clip_norm, foreach=True)
        self._optimizer.step()
        self._optimizer.zero_grad()
        self._step += 1

    @torch.no_grad()
    def _validate(self) -> tuple[float, Tensor]:
        """The scaled MSE, and the state: the encoded context, averaged over windows and steps."""
        contexts: list[Tensor] = []
        hooks = [
            core.encoder[-1].register_forward_hook(
                lambda _, __, context: contexts.append(context.mean(dim=1))
            )
            for core in _all(self._model.networks, Core)
        ]
        errors = ForecastErrors(self._data.deviation, self._validation.schedule.origins)
        self._model.eval()
        for located in self._validation.alone():
            forecast = self._model.forecast(located)
            forecast.intervals = None
            errors.update(forecast)
        for hook in hooks:
            hook.remove()
        context = torch.cat(contexts).mean(dim=0).float().cpu()
        error = errors.scores().overall()["mse_scaled"]
        # The fallback rule would hide a network that gives NaN.
        sound = error is not None and context.isfinite().all()
        return error if sound and error is not None else math.inf, functional.layer_norm(
            context, context.shape
        )


def _all(networks: nn.Module, kind: type[nn.Module]) -> list[Any]:
    return [module for module in networks.modules() if isinstance(module, kind)]
