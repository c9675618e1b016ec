"""The agent's environment: one Transformer that trains under changing settings, and scores itself."""

import copy
import math
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.nn import functional

from metercast.config.layers import FlatSettings
from metercast.config.run_config import TrainerArguments
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import silenced
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.checkpoints import StoredConfig
from metercast.lightning_modules.models.transformers import RLIDTTransformer
from metercast.lightning_modules.networks.parts import ByteDropout
from metercast.lightning_modules.networks.transformers.attention import Attention
from metercast.lightning_modules.networks.transformers.encoder_decoder import Core
from metercast.lightning_modules.neural import Diverged
from metercast.training.trainers import device_of, machine_settings
from metercast.training.training import run_trainer

STEERED = {"model.learning_rate": float, "model.layers": int, "model.heads": int, "model.dropout": float}
DIVERGED = 100
"""An action has diverged if its error is this many times both that of a meter's mean and the last one."""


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


class SharedWeights(Callback):
    """Each action is one `Trainer.fit`, to which this callback hands the optimiser and the place in the data.

    `model` is the deepest. A choice runs its first layers, and heads only reshape the same projections.
    """

    def __init__(
        self, model: RLIDTTransformer, data: WindowedData, episode: EpisodeSettings, trainer: TrainerArguments
    ) -> None:
        model.attach(data)
        model.ready.fill_(True)
        # The agent's rate is the whole schedule.
        model.schedule, model.warmup_steps, model.averaging = "per_validation", 0, 0.0
        self._model, self._default_rate, self._device = model, model.learning_rate, device_of(trainer)
        self._trainer = {**machine_settings(trainer), "max_steps": episode.steps, "limit_val_batches": 0}
        self._trainer |= {"precision": trainer.get("precision"), "enable_progress_bar": False}
        self._validation = data.thinned_validation(episode.windows)
        self._optimizer_state = torch.optim.AdamW(
            model.networks.parameters(), model.learning_rate, model.betas, model.epsilon, model.weight_decay
        ).state_dict()
        self._step = 0
        self.error, self.state = self._validate()

    def act(self, settings: FlatSettings, largest_setback: float = math.inf) -> float | None:
        """Train under these settings and return the validation MSE, or None after a divergence.

        The training is undone if it diverges, or multiplies the error by more than `largest_setback`.
        """
        before = copy.deepcopy(self.snapshot())
        self._steer(settings)
        self._model.windowed_data.first_step = self._step
        with suppress(Diverged), silenced():
            run_trainer(self._model, self._trainer, self)
        self._step += self._trainer["max_steps"]
        error, state = (math.inf, self.state) if self._model.selection.diverged.any() else self._validate()
        has_diverged = not error < DIVERGED * max(1, self.error)
        if has_diverged or error > largest_setback * self.error:
            self.restore({**before, "step": self._step})
        else:
            self.error, self.state = error, state
        return None if has_diverged else error

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.optimizers[0].load_state_dict(self._optimizer_state)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._optimizer_state = trainer.optimizers[0].state_dict()

    def checkpoint_for(self, settings: FlatSettings, config: StoredConfig) -> dict[str, Any]:
        """Return the checkpoint of an ordinary model with these settings, whose config is given."""
        self._steer(settings)
        networks, content = copy.deepcopy(self._model.networks), self._model.checkpoint_content(config)
        for core in _modules(networks, Core):
            core.drop_idle_layers()
        buffers = {name: tensor for name, tensor in content["state_dict"].items() if "." not in name}
        weights = buffers | networks.cpu().state_dict(prefix="networks.")
        return content | {"state_dict": weights, "best_steps": None}

    def snapshot(self) -> dict[str, Any]:
        progress = {"step": self._step, "error": self.error, "state": self.state}
        return {"networks": self._model.networks.state_dict(), "optimizer": self._optimizer_state, **progress}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._model.networks.load_state_dict(snapshot["networks"])
        self._optimizer_state, self._step = snapshot["optimizer"], snapshot["step"]
        self.error, self.state = snapshot["error"], snapshot["state"]

    def _steer(self, settings: FlatSettings) -> None:
        rate, layers, heads, dropout = map(settings.get, STEERED)
        networks = self._model.networks
        self._model.learning_rate = rate or self._default_rate
        for core in _modules(networks, Core) if layers else ():
            core.depth = layers
        for attention in _modules(networks, Attention) if heads else ():
            attention.heads = heads
        for layer in _modules(networks, ByteDropout) if dropout is not None else ():
            layer.set_rate(dropout)

    def _validate(self) -> tuple[float, Tensor]:
        """Return the scaled MSE, and the state: the encoded context, averaged over windows and steps."""
        contexts: list[Tensor] = []

        def record(_module: nn.Module, _inputs: object, context: Tensor) -> None:
            contexts.append(context.mean(dim=1))

        with ExitStack() as hooks:
            for core in _modules(self._model.networks, Core):
                hooks.enter_context(core.encoder[-1].register_forward_hook(record))
            error = self._model.to(self._device).score(self._validation).overall()["mse_scaled"]
        context = torch.cat(contexts).mean(dim=0).float().cpu()
        # The fallback rule would hide a network that gives NaN.
        if error is None or not context.isfinite().all():
            error = math.inf
        return error, functional.layer_norm(context, context.shape)


def _modules(networks: nn.Module, kind: type[nn.Module]) -> list[Any]:
    return [module for module in networks.modules() if isinstance(module, kind)]
