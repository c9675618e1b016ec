"""The base of models that learn by gradient descent: loss, optimiser, schedule, averaging, early stopping."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from datamodules import ranks
from datamodules.batch import Batch, Dimensions
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.loaders import TrainingStep, derive_seed
from datamodules.windows import LocatedBatch
from evaluation.forecast import Forecast
from lightning_modules.division import Division
from lightning_modules.forecaster import Forecaster, Network, require, require_sizes
from lightning_modules.losses import Loss, masked_loss
from lightning_modules.networks.quantiles import WithQuantiles
from lightning_modules.networks.wrappers import Iterated, WindowNormalised, WithCovariates, WithWeeklyProfile
from lightning_modules.selection import Selection
from lightning_modules.teams import Team, form_teams

WARMUP_SHARE = 0.05
FEWEST_DEFAULT_STEPS = 300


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
        """What the network does not read itself goes through the shared path."""
        return True

    def assemble(self, dimensions: Dimensions) -> nn.Module:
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
        if self.quantiles:
            network = WithQuantiles(network, dimensions, self.quantiles)
        return Iterated(network, dimensions.horizon) if dimensions.horizon < horizon else network

    def default_steps(self, steps_per_epoch: int) -> int:
        return min(self.most_steps, max(FEWEST_DEFAULT_STEPS, self.most_epochs * steps_per_epoch))

    def prepare_training(self, data: LoadDataModule) -> None:
        self.teams = form_teams(self.networks, data, self.stackable, averaged=self.averaging > 0)
        self._team_of = [team for team in self.teams for _ in team.models]
        # As submodules, so that they move to the device and into checkpoints.
        self.learners = nn.ModuleList(team.learner for team in self.teams)
        self.candidates = nn.ModuleList(team.candidate for team in self.teams)
        self.selection = Selection(len(self.networks), self.patience)
        self._seeds = data.seeds
        self._division = Division(self.teams, by_model=data.ranks_share_out_models)
        self._has_all_gradients = False
        self.time_share = 0.0
        """Of a limit on the training's time."""

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["state_dict"]
        stored.setdefault("selection.best_step", self.selection.best_step)  # Before format version 3.
        if {name: each.shape for name, each in self.state_dict().items()} != {
            name: each.shape for name, each in stored.items()
        }:
            raise InputError(
                "The interrupted training does not fit these settings. Leave out the flags that change the "
                "model's size or the number of devices."
            )

    def exchange_states(self) -> None:
        """Afterwards every rank holds the whole training, so that any can validate or save it."""
        self._division.exchange(self.trainer.optimizers[0])

    def configure_optimizers(self) -> Optimizer:
        # AdamW keeps its state per number and skips tensors without a gradient, so one serves all models.
        # A fused step would leave float16's gradients scaled while they are clipped.
        return torch.optim.AdamW(
            [weight for team in self.teams for weight in team.weights],
            self.learning_rate,
            self.betas,
            self.epsilon,
            self.weight_decay,
            fused=self.trainer.precision != "16-mixed",
        )

    def on_train_start(self) -> None:
        self.total_steps = self.trainer.estimated_stepping_batches

    def learning_rate_at(self, step: int) -> float:
        total = self.total_steps if self.total_steps > 0 else math.inf
        warmup = min(WARMUP_SHARE * total, 1000) if self.warmup_steps is None else self.warmup_steps
        rate = self.learning_rate * min(1, (step + 1) / max(warmup, 1))
        if self.schedule == "cosine":
            return rate * (1 + math.cos(math.pi * max(step / total, self.time_share))) / 2
        return rate * self.decay ** (int(self.selection.checks) // self.decay_every)

    def masked_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return masked_loss(output, batch, self.loss, self.quantiles)

    def training_step(self, step: TrainingStep) -> dict[str, Any]:
        pending, losses, windows = None, [], 0
        running, failed = self.selection.running.tolist(), torch.zeros(len(self.networks))
        for team in self._running_teams():
            if pending is not None:
                # All but the last learner run backward here, so that only one graph is in memory.
                with torch.autocast(self.device.type, enabled=False):
                    self.trainer.strategy.backward(pending / self.trainer.accumulate_grad_batches, None)
            self.seed_dropout(
                derive_seed(self._seeds[team.models[0]], step.number, *self._division.seed_keys)
            )
            batch = team.batch(step).to(self.device)
            output = team.learner(batch)
            if not step.number and len(team.models) == 1 and not self.iterate:
                self.check_shape(output, batch.target.shape)
            own = self.masked_loss(output, batch).view(-1)
            for model, loss in zip(team.models, own.tolist(), strict=True):
                if running[model] and math.isfinite(loss):
                    losses.append(loss)
                    windows += batch.series.numel() // len(team.models)
                elif running[model]:
                    failed[model] = 1
            pending = own.sum()  # The gradient of a sum keeps a NaN within its own model.
        for model in ranks.total(failed).nonzero()[:, 0].tolist():
            self._give_up(model)
        self._has_all_gradients = True
        last = torch.zeros((), device=self.device, requires_grad=True) if pending is None else pending
        return {"loss": last, "losses": losses, "windows": windows}

    def on_after_backward(self) -> None:
        if self._has_all_gradients:
            self._has_all_gradients = False
            self._division.average_gradients(self._running_teams())

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        optimizer.param_groups[0]["lr"] = self.learning_rate_at(self.global_step)
        for team in self._running_teams() if self.clip_norm else ():
            team.clip_gradients(self.clip_norm)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        share = max(1 - self.averaging, 1 / (self.global_step + 1))
        optimizer.step(closure=optimizer_closure)
        optimizer.zero_grad()
        for team in self._running_teams() if self.averaging else ():
            team.update_average(share)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        """Lightning calls this after `training_step`, which would erase the gradients made there."""

    def on_validation_start(self) -> None:
        super().on_validation_start()
        # Summed here, as `self.log` costs more than a small batch.
        self._validation_loss = torch.zeros(2, dtype=torch.float64)
        if self._is_fitting():
            self.exchange_states()
            for team in self.teams:
                team.share_buffers()

    def network_for(self, model: int) -> Network | None:
        if not self._is_fitting() or not self.selection.running[model]:
            return super().network_for(model)
        return self._team_of[model].network_of(model)

    def validation_step(self, located: LocatedBatch | None) -> dict[str, Forecast | None]:
        outputs = super().validation_step(located)
        if self._is_fitting() and located and (forecast := outputs["forecast"]):
            offset, scale = located.scaling.offset.cpu(), located.scaling.scale.cpu()
            values = forecast.scored_values[..., None]
            if forecast.intervals:
                values = torch.cat([values, forecast.intervals.values.nan_to_num()], dim=-1)
            target = torch.where(forecast.observed, (forecast.actual - offset) / scale, 0.0)
            loss = self.masked_loss(
                (values - offset[..., None]) / scale[..., None],
                replace(located.batch, target=target, target_mask=forecast.observed),
            )
            points = int(forecast.observed.sum())
            self._validation_loss += torch.tensor([float(loss) * points, points])
        return outputs

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        if self._is_fitting() and not self.trainer.sanity_checking:
            self.selection.checks += 1
            self.keep_best(validated=True)
            loss, points = ranks.total(self._validation_loss)
            scores = {"loss": float(loss / points), **self.scores.overall()}
            self.log_dict(
                {f"validation/{name}": float(score) for name, score in scores.items() if score is not None}
            )

    def keep_best(self, validated: bool, models: Sequence[int] | None = None) -> None:
        """Keep each running model's candidate if it has just scored best, or if there is no score."""
        if not validated:
            self.exchange_states()
        for team in self.teams:
            team.share_buffers()
        for model in self.selection.running_models() if models is None else models:
            state = self._team_of[model].state_of(model)
            if not all(tensor.isfinite().all() for tensor in state.values()):
                self._give_up(model)
            elif self.selection.record(model, self._score_of(model) if validated else None, self.global_step):
                self.networks[model].load_state_dict(state)
                self.ready[model] = True
        if not self.selection.running.any():
            self.trainer.should_stop = True

    def defend_starting_weights(self) -> None:
        """After they were validated: training replaces them only with better ones."""
        for model in range(len(self.networks)):
            self.selection.record(model, self._score_of(model), 0)

    def _score_of(self, model: int) -> float | None:
        return self.scores.mae_scaled(self._data.groups[model].rows.ravel())

    def _running_teams(self) -> list[Team]:
        """Of those that this rank trains."""
        running = dict.fromkeys(self._team_of[model] for model in self.selection.running_models())
        return [team for team in running if team in self._division.own]

    def _is_fitting(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == "fit"

    def seed_dropout(self, seed: int) -> None:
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
