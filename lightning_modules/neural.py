"""The base of models that learn by gradient descent: loss, optimiser, schedule, averaging, early stopping."""

import copy
import math
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer

from datamodules.batch import Batch
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.loaders import TrainingStep, derive_seed
from datamodules.windows import LocatedBatch
from evaluation.forecast import Forecast
from lightning_modules.forecaster import Forecaster, require
from lightning_modules.selection import Selection

Loss = Literal["l1", "huber", "mse"]
HUBER_DELTA = 0.1
WARMUP_SHARE = 0.05
FEWEST_DEFAULT_STEPS = 300


class NeuralForecaster(Forecaster):
    """Each network has its own batches, random numbers, clipping, optimiser state and best weights.

    `learners` take the gradients, `candidates` (their running average, or the learners themselves) are
    validated, and `networks` keep each model's best candidate.
    """

    most_steps: ClassVar[int] = 2000
    most_epochs: ClassVar[int] = 8
    """Together the budget, where neither --trainer.max_steps nor --trainer.max_epochs is given."""
    gains_from_bfloat16: ClassVar[bool] = False

    def __init__(
        self,
        loss: Loss = "l1",
        learning_rate: float = 4e-3,
        weight_decay: float = 0.3,
        warmup_steps: int | None = None,
        schedule: Literal["cosine", "per_validation"] = "cosine",
        decay: float = 0.8,
        clip_norm: float = 1.0,
        averaging: float = 0.985,
        validate_every: int | None = None,
        validate_each_epoch: bool = False,
        patience: int = 4,
    ) -> None:
        """
        Args:
            loss: The training loss, on standardised load.
            learning_rate: AdamW's rate after the warm-up.
            weight_decay: AdamW's weight decay.
            warmup_steps: Steps over which the rate rises linearly. 5% of the budget by default.
            schedule: The rate then falls along a cosine to 0, or by the factor decay at each validation.
            decay: The factor of the per_validation schedule.
            clip_norm: The largest gradient norm of each model; 0 for no clipping.
            averaging: Forecast with a running average of the weights that keeps this share at each
                step; 0 for none.
            validate_every: Steps between validations. A tenth of the budget, up to 1000, by default.
            validate_each_epoch: Also validate at the end of each epoch.
            patience: Stop a model after this many validations without a better score.
        """
        super().__init__()
        require(0 < learning_rate < math.inf, "learning_rate", "above 0")
        require(weight_decay >= 0, "weight_decay", "0 or more")
        require(warmup_steps is None or warmup_steps >= 0, "warmup_steps", "0 or more")
        require(0 < decay <= 1, "decay", "above 0 and at most 1")
        require(clip_norm >= 0, "clip_norm", "0 or more")
        require(0 <= averaging < 1, "averaging", "0 or more, and below 1")
        require(validate_every is None or validate_every >= 1, "validate_every", "1 or more")
        require(patience >= 1, "patience", "1 or more")
        self.loss, self.learning_rate, self.weight_decay = loss, learning_rate, weight_decay
        self.warmup_steps, self.schedule, self.decay = warmup_steps, schedule, decay
        self.clip_norm, self.averaging, self.patience = clip_norm, averaging, patience
        self.validate_every, self.validate_each_epoch = validate_every, validate_each_epoch

    def default_steps(self, steps_per_epoch: int) -> int:
        return min(self.most_steps, max(FEWEST_DEFAULT_STEPS, self.most_epochs * steps_per_epoch))

    def prepare_training(self, data: LoadDataModule) -> None:
        self.learners = copy.deepcopy(self.networks)
        self.candidates = (
            copy.deepcopy(self.networks).requires_grad_(False) if self.averaging else self.learners
        )
        self.selection = Selection(len(self.networks), self.patience)
        self._seeds = data.seeds

    def configure_optimizers(self) -> Optimizer:
        self._learner_weights: list[list[Tensor]] = [list(learner.parameters()) for learner in self.learners]
        self._candidate_weights: list[list[Tensor]] = [list(each.parameters()) for each in self.candidates]
        # AdamW keeps its state per tensor and skips those without a gradient, so one serves all models.
        # A fused step would leave float16's gradients scaled while they are clipped.
        fused = self.trainer.precision != "16-mixed"
        return torch.optim.AdamW(
            self.learners.parameters(), self.learning_rate, weight_decay=self.weight_decay, fused=fused
        )

    def on_train_start(self) -> None:
        self.total_steps = self.trainer.estimated_stepping_batches

    def learning_rate_at(self, step: int) -> float:
        total = self.total_steps if self.total_steps > 0 else math.inf
        warmup = min(WARMUP_SHARE * total, 1000) if self.warmup_steps is None else self.warmup_steps
        rate = self.learning_rate * min(1, (step + 1) / max(warmup, 1))
        if self.schedule == "cosine":
            return rate * (1 + math.cos(math.pi * step / total)) / 2
        return rate * self.decay ** int(self.selection.checks)

    def masked_loss(self, forecast: Tensor, batch: Batch) -> Tensor:
        error = (forecast.float() - batch.target) * batch.target_mask
        if self.loss == "huber":
            total = functional.smooth_l1_loss(
                error, torch.zeros_like(error), beta=HUBER_DELTA, reduction="sum"
            )
        else:
            total = error.abs().sum() if self.loss == "l1" else error.square().sum()
        return total / batch.target_mask.sum()

    def training_step(self, step: TrainingStep) -> dict[str, Any] | None:
        pending, losses, windows = None, [], 0
        for model in self.selection.running_models():
            if pending is not None:
                # All but the last model run backward here, so that only one graph is in memory.
                with torch.autocast(self.device.type, enabled=False):
                    self.trainer.strategy.backward(pending / self.trainer.accumulate_grad_batches, None)
            self._seed_dropout(derive_seed(self._seeds[model], step.number))
            batch = step.batch(model).to(self.device)
            pending = self.masked_loss(self.learners[model](batch), batch)
            if math.isfinite(loss := pending.item()):
                losses.append(loss)
                windows += batch.series.numel()
            else:
                self._give_up(model)
                pending = None
        if not losses:
            return None
        last = torch.zeros((), device=self.device, requires_grad=True) if pending is None else pending
        return {"loss": last, "mean_loss": sum(losses) / len(losses), "windows": windows}

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        optimizer.param_groups[0]["lr"] = self.learning_rate_at(self.global_step)
        if self.clip_norm:
            for model in self.selection.running_models():
                nn.utils.clip_grad_norm_(self._learner_weights[model], self.clip_norm, foreach=True)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        share = max(1 - self.averaging, 1 / (self.global_step + 1))
        optimizer.step(closure=optimizer_closure)
        optimizer.zero_grad()
        if self.averaging:
            with torch.no_grad():
                for model in self.selection.running_models():
                    torch._foreach_lerp_(self._candidate_weights[model], self._learner_weights[model], share)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        """Lightning calls this after `training_step`, which would erase the gradients made there."""

    def network_for(self, model: int) -> nn.Module | None:
        if self._is_fitting() and self.selection.running[model]:
            return self.candidates[model]
        return super().network_for(model)

    def validation_step(self, located: LocatedBatch) -> dict[str, Forecast]:
        outputs = super().validation_step(located)
        if self._is_fitting():
            scaled = (outputs["forecast"].scored_values - located.scaling.offset) / located.scaling.scale
            points = int(located.batch.target_mask.sum())
            self.log("validation/loss", self.masked_loss(scaled, located.batch), batch_size=points)
        return outputs

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        if self._is_fitting() and not self.trainer.sanity_checking:
            self.selection.checks += 1
            self.keep_best(validated=True)
            scores = self.scores.overall()
            self.log_dict(
                {f"validation/{name}": float(score) for name, score in scores.items() if score is not None}
            )

    def keep_best(self, validated: bool) -> None:
        """Keep each running model's candidate if it has just scored best, or if there is no score."""
        for model in self.selection.running_models():
            score = self.scores.mae_scaled(self._data.groups[model].rows.ravel()) if validated else None
            if not all(weights.isfinite().all() for weights in self._candidate_weights[model]):
                self._give_up(model)
            elif self.selection.record(model, score):
                self.networks[model].load_state_dict(self.candidates[model].state_dict())
                self.ready[model] = True
        if not self.selection.running.any():
            self.trainer.should_stop = True

    def _is_fitting(self) -> bool:
        return self.trainer.state.fn == "fit"

    def _seed_dropout(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)

    def _give_up(self, model: int) -> None:
        self.selection.give_up(model)
        if self.selection.diverged.all():
            raise InputError(
                f"The loss turned NaN or infinite at step {self.global_step + 1}. Lower "
                "--model.learning_rate, or look for extreme readings with `metercast inspect`."
            )
        if not self.selection.running.any():
            self.trainer.should_stop = True
