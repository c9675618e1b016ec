"""The base of models that learn by gradient descent: loss, optimiser, schedule, averaging, early stopping."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from metercast.datamodules import ranks
from metercast.datamodules.batch import Batch, Dimensions
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.preparation.preparation import TrainedOn, derive_seed
from metercast.datamodules.windows.loaders import ScoringLoader, TrainingStep
from metercast.datamodules.windows.windowed import WindowedData
from metercast.datamodules.windows.windows import IndexedBatch
from metercast.lightning_modules.arguments import require, require_sizes
from metercast.lightning_modules.base import Network
from metercast.lightning_modules.checkpoints import Checkpoint, forecasting_part
from metercast.lightning_modules.forecaster import Forecaster, Refit, StepPlan
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.metrics import ForecastErrors, Scores
from metercast.lightning_modules.gradients.bank import ModelBank, ModelSelection, ParameterGroup
from metercast.lightning_modules.gradients.callbacks import TrainingLog, ValidationSchedule
from metercast.lightning_modules.gradients.losses import Loss, masked_loss
from metercast.lightning_modules.networks.wrappers import (
    Iterated,
    WindowNormalised,
    WithCovariates,
    WithQuantiles,
    WithWeeklyProfile,
)
from metercast.lightning_modules.transfer import handed_down, take_over_weights

WARMUP_SHARE = 0.05
FEWEST_DEFAULT_STEPS = 300
VALIDATIONS_PER_BUDGET = 10
MOST_STEPS_BETWEEN_VALIDATIONS = 1000


class Diverged(InputError):
    """The loss of every model turned NaN or infinite."""


class NeuralForecaster(Forecaster):
    """Each network has its own batches, random numbers, clipping, optimiser state and best weights.

    `learners` take the gradients, `candidates` (their running average, or the learners themselves) are
    validated, and `networks` keep each model's best candidate.
    """

    fitted_by = "gradients"
    most_steps: ClassVar[int] = 2000
    most_epochs: ClassVar[int] = 8
    """Together the budget, where neither --trainer.max_steps nor --trainer.max_epochs is given."""
    gains_from_bfloat16: ClassVar[bool] = False
    stackable: ClassVar[bool] = False
    """Whether `torch.vmap` can run the network, which must have no state but its parameters."""
    total_steps: float = -1
    """The steps that the Trainer is going to take, if it knows."""
    time_share = 0.0
    """The share of the Trainer's `max_time` that has passed."""
    _validates_candidates = False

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
        decay_every: int = 1,
        betas: tuple[float, float] = (0.9, 0.999),
        epsilon: float = 1e-8,
        normalise_window: bool = False,
        weekly_profile: bool = False,
        iterate: int | None = None,
        **kwargs: Any,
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
            decay_every: Validations between the decays of the per_validation schedule.
            betas: AdamW's two rates of forgetting.
            epsilon: AdamW's epsilon.
            normalise_window: Show the network each window less its own mean and over its own deviation.
            weekly_profile: Subtract a learned table over the week, and add it to the forecast.
            iterate: Forecast this many steps at a time, each time from the forecasts so far. All at once by
                default.
        """
        super().__init__(**kwargs)
        require_sizes(decay_every=decay_every, iterate=1 if iterate is None else iterate)
        require(all(0 <= beta < 1 for beta in betas), "betas", "two rates below 1, such as [0.9,0.98]")
        require(epsilon > 0, "epsilon", "above 0")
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
        self.decay_every, self.betas, self.epsilon = decay_every, betas, epsilon
        self.normalise_window, self.weekly_profile, self.iterate = normalise_window, weekly_profile, iterate

    @classmethod
    def uses_covariates(cls) -> bool:
        """The covariates that the network does not read itself go through the shared path."""
        return True

    def assemble(self, dimensions: Dimensions) -> nn.Module:
        """Wrap the subclass's network in the options that are on. A batch passes the last one first."""
        horizon = dimensions.horizon
        dimensions = replace(dimensions, horizon=min(self.iterate or horizon, horizon))
        network = self.build_network(dimensions)
        if self.weekly_profile:
            network = WithWeeklyProfile(network, dimensions)
        if self.normalise_window:
            network = WindowNormalised(network)
        unread = {"none": dimensions.past_features, "past": dimensions.future_features, "all": 0}[
            self.reads_covariates
        ]
        if unread > dimensions.calendar_features:
            network = WithCovariates(network, dimensions, read_past=self.reads_covariates == "none")
        if self.fitted_quantiles:
            network = WithQuantiles(network, dimensions, self.fitted_quantiles)
        return Iterated(network, dimensions.horizon) if dimensions.horizon < horizon else network

    def default_steps(self, steps_per_epoch: int) -> int:
        return min(self.most_steps, max(FEWEST_DEFAULT_STEPS, self.most_epochs * steps_per_epoch))

    def can_be_fine_tuned(self) -> bool:
        return True

    def share_of_median(self) -> float:
        return float(bool(self.fitted_quantiles) or self.loss != "mse")

    def masked_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return masked_loss(output, batch, self.loss, self.fitted_quantiles)

    # Before the training.

    def build(self, trained_on: TrainedOn) -> None:
        for name in ("learners", "candidates", "selection"):
            setattr(self, name, None)  # They belong to the training of the earlier networks.
        super().build(trained_on)

    def attach(self, data: WindowedData) -> None:
        """Fine-tune a trained model on data that were prepared anew."""
        is_new = self.networks and self.ready.any() and data.preparation is not self.trained_on.preparation
        source = (self.trained_on.preparation, forecasting_part(self.state_dict())) if is_new else None
        super().attach(data)
        if source:
            take_over_weights(self, *source)

    def setup(self, stage: str) -> None:
        self._validates_candidates = False  # An interrupted validation may have left it on.
        super().setup(stage)

    def start_training(self) -> None:
        self.bank = ModelBank(self.networks, self.windowed_data, self.stackable, averaged=self.averaging > 0)
        # As submodules, so that they move to the device and into checkpoints.
        self.learners = nn.ModuleList(group.learner for group in self.bank.groups)
        self.candidates = nn.ModuleList(group.candidate for group in self.bank.groups)
        self.selection = ModelSelection(len(self.networks), self.patience)
        self._has_all_gradients, self.time_share = False, 0.0
        self.train()

    def finish_training(self) -> None:
        if not self.selection.checks:
            self.keep_best(validated=False)

    def repeat_training(self, best: Checkpoint, refit: Refit) -> list[int]:
        budget = max(1, best.config["trainer"].get("max_steps") or 0, best.steps)
        known = best.best_steps or [-1] * len(best.preparation.grouping.groups)
        counts = handed_down(
            [budget if steps < 0 else steps for steps in known], best.preparation, self.trained_on.preparation
        )
        plan = StepPlan([int(np.median(steps)) for steps in counts])
        refit(self, plan)
        return plan.best_steps

    @property
    def best_steps(self) -> list[int] | None:
        return self.selection.best_step.tolist() if self.selection else None

    def configure_callbacks(self) -> list[Callback]:
        present = {type(callback) for callback in self.trainer.callbacks}  # type: ignore[attr-defined]
        if self.trainer.state.fn != "fit" or ValidationSchedule in present:
            return []
        return [ValidationSchedule.for_stock(self.trainer), TrainingLog()]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # AdamW keeps its state per number and skips tensors without a gradient, so one serves all models.
        # A fused step would leave float16's gradients scaled while they are clipped.
        optimizer = torch.optim.AdamW(
            [weight for group in self.bank.groups for weight in group.weights],
            lr=self.learning_rate,
            betas=self.betas,
            eps=self.epsilon,
            weight_decay=self.weight_decay,
            fused=self.trainer.precision != "16-mixed",
        )
        self._scheduler = LambdaLR(
            optimizer, lambda _: self.learning_rate_at(self.global_step) / self.learning_rate
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": self._scheduler, "interval": "step"}}

    def learning_rate_at(self, step: int) -> float:
        total = self.total_steps if self.total_steps > 0 else math.inf
        warmup = min(WARMUP_SHARE * total, 1000) if self.warmup_steps is None else self.warmup_steps
        rate = self.learning_rate * min(1, (step + 1) / max(warmup, 1))
        if self.schedule == "cosine":
            return rate * (1 + math.cos(math.pi * max(step / total, self.time_share))) / 2
        return rate * self.decay ** (int(self.selection.checks) // self.decay_every)

    def update_learning_rate(self) -> None:
        """Catch up with a change of the budget or of the validations' count since the scheduler's step."""
        if self._has_own_scheduler:
            self.trainer.optimizers[0].param_groups[0]["lr"] = self.learning_rate_at(self.global_step)

    @property
    def _has_own_scheduler(self) -> bool:
        """False while the learning rate finder runs."""
        return self.lr_schedulers() is self._scheduler

    @property
    def steps_between_validations(self) -> int:
        tenth = self.total_steps / VALIDATIONS_PER_BUDGET if self.total_steps > 0 else math.inf
        return self.validate_every or math.ceil(min(tenth, MOST_STEPS_BETWEEN_VALIDATIONS))

    def on_train_start(self) -> None:
        self.total_steps = self.trainer.estimated_stepping_batches
        self.update_learning_rate()
        if self.ready.any() and self.trainer.enable_validation and not self.global_step:
            # Training replaces the weights that it starts from only with better ones.
            self.scores = self.score(self.windowed_data.val_dataloader())
            for model in range(len(self.networks)):
                self.selection.record(model, self._score_of(model), 0)

    def score(self, loader: ScoringLoader) -> Scores:
        """Score the networks' point forecasts without a Trainer."""
        errors = ForecastErrors(
            self.windowed_data.deviation_for(loader.schedule), loader.schedule.origins, shared=False
        )
        for forecast in self.forecast_all(loader):
            errors.update(replace(forecast, intervals=None))
        return errors.scores()

    # One step of the training, in the order in which Lightning calls the hooks.

    def training_step(self, step: TrainingStep) -> dict[str, Any]:
        pending, losses, windows = None, [], 0
        running, failed = self.selection.running.tolist(), torch.zeros(len(self.networks))
        for group in self._running_groups():
            if pending is not None:
                # All but the last learner run backward here, so that only one graph is in memory.
                with torch.autocast(self.device.type, enabled=False):
                    self.trainer.strategy.backward(pending / self.trainer.accumulate_grad_batches, None)
            self._seed_dropout(
                derive_seed(self.trained_on.seeds[group.models[0]], step.number, *self.bank.seed_keys)
            )
            batch = group.batch(step).to(self.device)
            output = group.learner(batch)
            if not step.number and len(group.models) == 1 and not self.iterate:
                self.check_shape(output, batch)
            model_losses = self.masked_loss(output, batch).view(-1)
            for model, loss in zip(group.models, model_losses.tolist(), strict=True):
                if running[model] and math.isfinite(loss):
                    losses.append(loss)
                    windows += batch.series.numel() // len(group.models)
                elif running[model]:
                    failed[model] = 1
            pending = model_losses.sum()  # The gradient of a sum keeps a NaN within its own model.
        for model in ranks.total(failed).nonzero()[:, 0].tolist():
            self._give_up(model)
        self._has_all_gradients = True
        last = torch.zeros((), device=self.device, requires_grad=True) if pending is None else pending
        return {"loss": last, "losses": losses, "windows": windows}

    def on_after_backward(self) -> None:
        if self._has_all_gradients:
            self._has_all_gradients = False
            self.bank.average_gradients(self._running_groups())

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: Any = None,
    ) -> None:
        """Clip each model by its own norm, where Lightning would clip all local models as one."""
        if gradient_clip_algorithm == "value":
            raise InputError(
                Message("Gradients are clipped by their norm. Leave out {trainer.gradient_clip_algorithm}.")
            )
        largest = self.clip_norm if gradient_clip_val is None else gradient_clip_val
        for group in self._running_groups() if largest else ():
            group.clip_gradients(largest)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        if not self._running_groups():
            optimizer_closure()  # This rank is idle, and float16's scaler refuses a step without gradients.
            return
        kept = min(self.averaging, 1 - 1 / (self.global_step + 1))
        optimizer.step(closure=optimizer_closure)
        optimizer.zero_grad()
        for group in self._running_groups() if self.averaging else ():
            group.update_average(kept)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        """Lightning calls this after `training_step`, which would erase the gradients made there."""

    # Validation, which keeps each network's best weights.

    def exchange_states(self) -> None:
        self.bank.exchange(self.trainer.optimizers[0])

    def on_validation_start(self) -> None:
        super().on_validation_start()
        # Summed here, as `self.log` costs more than a small batch.
        self._validation_loss = torch.zeros(2, dtype=torch.float64)
        self._validates_candidates = self.trainer.state.fn == "fit"
        if self._validates_candidates:
            self.exchange_states()
            self.bank.share_buffers()

    def network_for(self, model: int) -> Network | None:
        if self._validates_candidates and self.selection.running[model]:
            return self.bank.group_of[model].network_of(model)
        return super().network_for(model)

    def validation_step(self, indexed: IndexedBatch | None) -> dict[str, Forecast | None]:
        outputs = super().validation_step(indexed)
        if self._validates_candidates and indexed and (forecast := outputs["forecast"]):
            offset, scale = indexed.batch.offset.cpu(), indexed.batch.scale.cpu()
            values = torch.cat([forecast.scored_values[..., None], forecast.quantiles.nan_to_num()], dim=-1)
            target = torch.where(forecast.observed, (forecast.actual - offset) / scale, 0.0)
            loss = self.masked_loss(
                (values - offset[..., None]) / scale[..., None],
                replace(indexed.batch, target=target, target_mask=forecast.observed),
            )
            points = int(forecast.observed.sum())
            self._validation_loss += torch.tensor([float(loss) * points, points])
        return outputs

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        was_fitting, self._validates_candidates = self._validates_candidates, False
        if was_fitting and not self.trainer.sanity_checking:
            self.selection.checks += 1
            self.keep_best(validated=True)
            self.update_learning_rate()
            loss, points = ranks.total(self._validation_loss)
            self.log("validation/loss", float(loss / points), prog_bar=True)

    def keep_best(self, validated: bool, models: Sequence[int] | None = None) -> None:
        """Keep each running model's candidate if it has just scored best, or if there is no score."""
        if not validated:
            self.exchange_states()
        self.bank.share_buffers()
        for model in self.selection.running_models() if models is None else models:
            state = self.bank.group_of[model].state_of(model)
            if not all(tensor.isfinite().all() for tensor in state.values()):
                self._give_up(model)
            elif self.selection.record(model, self._score_of(model) if validated else None, self.global_step):
                self.networks[model].load_state_dict(state)
                self.ready[model] = True
        if not self.selection.running.any():
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        super().on_train_end()
        preparation, diverged = self.trained_on.preparation, self.selection.diverged.nonzero()[:, 0].tolist()
        if names := [
            preparation.series[row] for model in diverged for row in preparation.grouping.groups[model]
        ]:
            text = Message(
                "The loss turned NaN or infinite for {names}. Each keeps its best earlier weights, or else "
                "repeats the last week. A lower {model.learning_rate} may help.",
                names=list_names(names),
            )
            log_notes([Note("diverged", text, tuple(names), "warning")])

    def _score_of(self, model: int) -> float | None:
        return self.scores.mae_scaled(self.windowed_data.groups[model].rows.ravel())

    def _running_groups(self) -> list[ParameterGroup]:
        return self.bank.own_groups_of(self.selection.running_models())

    def _seed_dropout(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if self.device.type in ("cuda", "mps"):
            torch.get_device_module(self.device).manual_seed(seed)

    def _give_up(self, model: int) -> None:
        self.selection.give_up(model)
        if self.selection.diverged.all() and self._has_own_scheduler:
            raise Diverged(
                Message(
                    "The loss turned NaN or infinite at step {step}. Lower {model.learning_rate}, or look "
                    "for extreme readings with {command.inspect}.",
                    step=self.global_step + 1,
                )
            )
        if not self.selection.running.any():
            self.trainer.should_stop = True
