"""The base of every model: a LightningModule with a network per group, which forecasts in real units."""

import inspect
import operator
import os
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import lightning
import pandas as pd
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy, ParallelStrategy
from lightning.pytorch.utilities.parsing import collect_init_args
from lightning.pytorch.utilities.types import STEP_OUTPUT, OptimizerLRScheduler
from torch import Tensor, nn

from datamodules import ranks
from datamodules.batch import Batch, Dimensions, Reach
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError, list_names
from datamodules.messages import log_notes
from datamodules.preparation.preparation import TrainedOn
from datamodules.progress import ProgressBar
from datamodules.windows.loaders import ScoringLoader, TrainingStep
from datamodules.windows.windowed import ModelNeeds, WindowedData
from datamodules.windows.windows import LocatedBatch, Windows
from lightning_modules import private_api
from lightning_modules.arguments import changed_arguments, default_arguments, plain_arguments, require
from lightning_modules.calibration import calibrate_quantiles
from lightning_modules.checkpoints import FORMAT, Checkpoint, StoredConfig, forecasting_part, read_checkpoint
from lightning_modules.forecasts.breakdown import LocalDays
from lightning_modules.forecasts.forecast import Forecast
from lightning_modules.forecasts.intervals import calibrated
from lightning_modules.forecasts.metrics import ForecastErrors, Scores
from lightning_modules.forecasts.tables import meters_table
from lightning_modules.migrations import CHECKPOINT_VERSION
from lightning_modules.networks.wrappers import restlessness

Network = Callable[[Batch], Tensor]


@dataclass(frozen=True)
class StepPlan:
    """What a refit repeats of a training by gradients."""

    best_steps: list[int]
    """The step at which each network was best."""
    budget: int | None = None
    """The steps that the learning rate was scheduled over, where the run's config does not say."""


Refit = Callable[["Forecaster", StepPlan | None], None]
MemberTrainer = Callable[["Forecaster", int], StepPlan]


class Forecaster(LightningModule, ABC):
    """Holds one independent network per group of the strategy. A subclass builds one such network.

    The networks are built when a Trainer hands the model a `LoadDataModule`, or when a checkpoint is loaded.
    """

    source: ClassVar[str] = ""
    """The paper, for `metercast models`."""
    fitted_by: ClassVar[str] = "closed form"
    reads_covariates: ClassVar[Literal["none", "past", "all"]] = "none"
    """Which covariates the network itself reads."""
    mixes_channels: ClassVar[bool] = True
    """Whether a meter's forecast depends on the other meters under the multivariate strategy."""
    batch_size: ClassVar[int] = 256
    """Single-series windows per step, where --data.batch_size is not given."""
    fewest_calibration_windows: int = 20_000
    """The windows that calibrate the quantiles, however long --data.stride is. Slow models take fewer."""
    is_pretrained: bool = False
    """Whether it forecasts with weights that the checkpoint does not hold, and so cannot be exported."""
    automatic_calibration = True
    """Whether the quantiles are calibrated for every checkpoint, and at the end of the training."""
    member_trainer: MemberTrainer | None = None
    """Trains each member of a model that has any, in place of a copy of the model's own Trainer."""
    ready: Tensor
    """[networks]: until a network is fitted, the fallback rule forecasts its series."""
    calibration: Tensor
    """[horizon, quantiles]: what validation showed each quantile to lack, in units of restlessness."""
    total_calibration: Tensor
    """[groups, horizon, quantiles]: the same for the totals, if there are any."""
    trained_on: TrainedOn
    windowed_data: WindowedData

    def __init__(self, quantiles: list[float] | None = None) -> None:
        """
        Args:
            quantiles: Also forecast these, such as [0.1,0.5,0.9], calibrated on the validation part.
        """
        super().__init__()
        # For every subclass, so that none needs the call. An argument that a subclass fixes is left out.
        calls = collect_init_args(inspect.currentframe(), [], classes=(Forecaster,))  # type: ignore[arg-type]
        defaults, passed = default_arguments(type(self)), ChainMap(*calls)
        untouched = {name: value for name, value in defaults.items() if passed.get(name) is value}
        self.save_hyperparameters(untouched | calls[-1])
        require(
            all(0 < level < 1 for level in quantiles or ()), "quantiles", "between 0 and 1, as in [0.1,0.9]"
        )
        self.quantiles = tuple(sorted(set(map(float, quantiles or ()))))
        self.networks = nn.ModuleList()
        self._errors: ForecastErrors | None = None

    @abstractmethod
    def build_network(self, dimensions: Dimensions) -> nn.Module:
        """Return a module from a Batch to a standardised forecast [windows, channels, horizon]."""

    def assemble(self, dimensions: Dimensions) -> nn.Module:
        """Return the network in its options. A last dimension may hold the forecast and the quantiles."""
        return self.build_network(dimensions)

    def reach(self, steps_per_day: int) -> Reach:
        return Reach()

    def solve(self, network: nn.Module, windows: Windows) -> None:
        """Fit one network without gradients. The default has nothing to fit."""

    def labels(self) -> dict[str, str]:
        """Return what a reader of the model's scores must know, each with its reason."""
        return {}

    def result_labels(self) -> dict[str, str]:
        """Return the model's own labels, and those that follow from its data."""
        labels = self.labels()
        known = [
            covariate.name for covariate in self.windowed_data.panel.covariates if covariate.taken_as_known
        ]
        if known and self.uses_covariates():
            labels["weather known"] = (
                f"The model saw the given {list_names(known, 3)} over each horizon. Observed weather "
                "flatters it; a file of forecasts with an `issued` column does not."
            )
        return labels

    @classmethod
    def uses_covariates(cls) -> bool:
        return cls.reads_covariates != "none"

    @property
    def window_needs(self) -> ModelNeeds:
        return ModelNeeds(self.reach, self.batch_size)

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.networks.parameters())

    def build(self, trained_on: TrainedOn) -> None:
        """Make new networks, each from its own seed."""
        self.trained_on, self.networks = trained_on, nn.ModuleList()
        reach = self.reach(trained_on.steps_per_day)
        with torch.random.fork_rng(devices=[]):
            for model, seed in enumerate(trained_on.seeds):
                torch.default_generator.manual_seed(seed)
                self.networks.append(self.assemble(trained_on.dimensions(model, reach)))
        self.register_buffer("ready", torch.zeros(len(self.networks), dtype=torch.bool))
        if self.quantiles:
            shape, groups = (trained_on.horizon, len(self.quantiles)), len(trained_on.preparation.groups)
            self.register_buffer("calibration", torch.zeros(shape))
            self.register_buffer("total_calibration", torch.zeros(groups, *shape) if groups else None)

    def attach(self, data: WindowedData) -> None:
        """Work on these data from now on. Data that were prepared anew get new networks."""
        if not self.networks or data.preparation is not self.trained_on.preparation:
            self.build(data.trained_on)
        self.windowed_data = data

    def forward(self, batch: Batch, model: int = 0) -> Tensor:
        """Return the standardised output of one group's network."""
        self._check_trained()
        return self.networks[model](batch)

    def forecast(self, located: LocatedBatch) -> Forecast:
        """Return the forecast in real units, with last week repeated where there is nothing to go on."""
        batch, gatherer, timed = located.batch, located.gatherer, located.timed
        assert timed is not None
        offset, scale = located.scaling.offset.cpu(), located.scaling.scale.cpu()
        outputs = self._outputs(located) * scale[..., None] + offset[..., None]
        by_rule = (
            (batch.past_mask.view(torch.uint8).amax(dim=-1).cpu() == 0)  # Far faster than `any`.
            | ~(scale[..., 0] > 0)
            | ~outputs.flatten(2).sum(dim=-1).isfinite()
        )
        if by_rule.any():
            repeated = gatherer.repeat(located.rows, located.origins, gatherer.week)
            outputs = torch.where(by_rule[..., None, None], repeated[..., None], outputs)
        outputs = timed.trim(outputs)
        forecast = Forecast.of(gatherer, located.rows, timed, outputs[..., 0], by_rule)
        if self.quantiles:
            unit = restlessness(batch.past_load, gatherer.day).cpu() * scale.nan_to_num()
            forecast.intervals = calibrated(outputs, unit, self.quantiles, self.calibration.cpu())
        return forecast

    @torch.no_grad()
    def forecast_all(self, loader: ScoringLoader) -> Iterator[Forecast]:
        """Yield a loader's forecasts without a Trainer. Every rank gets all, in the order of one process."""
        self.networks.eval()
        for located in loader:
            forecast = self.forecast(located) if located else None
            yield from filter(None, ranks.gathered(forecast) if loader.shared else [forecast])

    def network_for(self, model: int) -> Network | None:
        return self.networks[model] if self.ready[model] else None

    def check_shape(self, output: Tensor, wanted: torch.Size) -> None:
        if output.shape not in (wanted, (*wanted, 1 + len(self.quantiles))):
            raise InputError(
                f"The network of {type(self).__name__} gave the shape {list(output.shape)}. It must give "
                f"[windows, channels, horizon], which here is {list(wanted)}."
            )

    def _outputs(self, located: LocatedBatch) -> Tensor:
        """Return standardised [windows, channels, horizon, 1 + quantiles]; NaN where no network serves."""
        outputs = torch.full((*located.batch.target.shape, 1 + len(self.quantiles)), torch.nan)
        for model, windows, batch in located.share_out(self.trained_on.preparation.grouping):
            if (network := self.network_for(model)) is not None:
                output = network(batch.to(self.device)).float().cpu()
                self.check_shape(output, batch.target.shape)
                outputs[windows] = output if output.dim() == 4 else output[..., None]
        return outputs

    # Fitting. Without gradients all of it happens before the Trainer's loop, which then takes one empty step.

    def setup(self, stage: str) -> None:
        self._leave_unwrapped()
        self._errors, module = None, self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(module, LoadDataModule) and (self.networks or stage == "fit"):
            trained_on = self.trained_on if self.networks else None
            self.attach(module.open_for(stage, self.window_needs, trained_on, bool(self.quantiles)))
        elif stage == "fit":
            raise InputError(
                "A Forecaster is fitted on a metercast.LoadDataModule. Pass one as `datamodule`."
            )
        if stage == "fit":
            self.start_training()
        if hasattr(self, "windowed_data"):
            self.windowed_data.move_to(self.trainer.strategy.root_device)

    def start_training(self) -> None:
        """Solve the networks. The ranks take them in turn."""
        own = range(len(self.networks))[ranks.own() :: ranks.count()]
        ranks.gathered(None)  # They connect now, as that would not wait for a long solve.
        with closing(ProgressBar("Models solved", len(own))) as progress:
            for number in own:
                self.solve(self.networks[number], self.windowed_data.training_windows[number])
                progress.advance()
        for states in ranks.gathered({number: self.networks[number].state_dict() for number in own}):
            for number in states.keys() - set(own):
                self.networks[number].load_state_dict(states[number])
        self.ready.fill_(True)

    def finish_training(self) -> None:
        """Make the networks those that forecast from now on. Solved ones are that already."""

    def repeat_training(self, best: Checkpoint, refit: Refit) -> list[int] | None:
        """Have `refit` train the model as `best` was trained, and return any steps that it took."""
        refit(self, None)
        return None

    @property
    def best_steps(self) -> list[int] | None:
        """The step at which each network was best, where they are trained in steps."""
        return None

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Lightning counts the steps of an optimiser, and ModelCheckpoint saves nothing before the first.
        return torch.optim.SGD([torch.zeros(0, requires_grad=True)])

    def training_step(self, step: TrainingStep) -> STEP_OUTPUT:
        self.trainer.should_stop = True
        return torch.zeros((), device=self.device, requires_grad=True)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        optimizer_closure()

    def on_train_end(self) -> None:
        self.finish_training()
        if self.automatic_calibration:
            self.calibrate()

    def calibrate(self) -> None:
        """Correct any quantiles by what they lack on the validation part."""
        if self.quantiles:
            calibrate_quantiles(self, self.windowed_data)

    def _leave_unwrapped(self) -> None:
        """DDP's wrapper would average unrelated models, and wait for stopped ones. See ModelBank."""
        strategy = self.trainer.strategy
        if isinstance(strategy, DDPStrategy) and not private_api.trains_in_copies(strategy):
            strategy.configure_ddp = lambda: None  # type: ignore[method-assign]
        elif isinstance(strategy, ParallelStrategy):
            raise InputError(
                "A Forecaster shares its work by strategy='ddp'. In a notebook, use `metercast.fit`."
            )

    # Checkpoints

    def checkpoint_content(self, config: StoredConfig | None = None) -> dict[str, Any]:
        """Return all that a forecast needs. A run passes its own, fuller `config`."""
        config = config or {
            "seed_everything": self.trained_on.seed,
            "data": self.trained_on.settings.with_absolute_paths().to_plain(),
            "model": {"class_path": type(self).__name__, "init_args": plain_arguments(self.hparams)},
            "trainer": {},
        }
        return {
            "format": FORMAT,
            "format_version": CHECKPOINT_VERSION,
            "pytorch-lightning_version": lightning.__version__,
            "config": config,
            "hyper_parameters": config["model"]["init_args"],
            "preparation": self.trained_on.preparation.to_plain(),
            "state_dict": forecasting_part(self.state_dict()),
            "best_steps": self.best_steps,
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.automatic_calibration and self.trainer.state.status == "running" and self.global_step:
            if not (self.ready.any() and self.trainer.enable_validation):
                self.finish_training()
            self.calibrate()
        content = self.checkpoint_content(checkpoint.get("config"))
        checkpoint.update(content, state_dict={**checkpoint["state_dict"], **content["state_dict"]})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored, stage = Checkpoint.of(checkpoint, Path(str(self.trainer.ckpt_path))), self.trainer.state.fn
        if stage != "fit":
            self.restore(stored)
            self.setup(str(stage and stage.value))
            checkpoint["state_dict"] = stored.weights
            return
        self.trained_on.preparation.check_same_training(stored.preparation)
        shapes = (
            {name: value.shape for name, value in state.items()}
            for state in (self.state_dict(), checkpoint["state_dict"])
        )
        if operator.ne(*shapes):
            raise InputError(
                "The interrupted training does not fit these settings. Leave out those that change the "
                "model's size or the number of devices."
            )

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: torch.device | str | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Load the file of a Trainer or of `fit`, always strictly and without running anything in it."""
        checkpoint = read_checkpoint(Path(checkpoint_path))
        stored = checkpoint.config["model"]
        if stored["class_path"] != cls.__name__:
            raise InputError(
                f"{checkpoint.path} holds a {stored['class_path']}, not a {cls.__name__}. Use that class."
            )
        model = cls(**changed_arguments(cls, stored["init_args"] | arguments))
        model.restore(checkpoint)
        return model.to(map_location or "cpu")

    def restore(self, checkpoint: Checkpoint) -> None:
        """Build the checkpoint's networks, with its weights."""
        self.build(checkpoint.trained_on)
        try:
            self.load_state_dict(checkpoint.weights)
        except RuntimeError:
            raise InputError(
                f"The weights in {checkpoint.path} do not fit the model's settings. Leave out those that "
                "change its size or its parts."
            ) from None
        self.eval()
        if not self.ready.any():
            log_notes([f"{checkpoint.path} has no trained weights yet. Resume its training."])
        elif self.quantiles and not self.calibration.any():
            log_notes(
                [f"The quantiles of {checkpoint.path} are not calibrated, as its training did not finish."]
            )

    # Scoring and forecasting under a Trainer

    def transfer_batch_to_device(self, batch: object, device: torch.device, dataloader_idx: int) -> object:
        """Only what a network reads is moved, where it is read. Scores stay on the CPU, in float64."""
        return batch

    def on_validation_start(self) -> None:
        self._start_scoring(self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._start_scoring(self.trainer.test_dataloaders)

    def on_predict_start(self) -> None:
        self._check_loader(self.trainer.predict_dataloaders)
        log_notes(self.windowed_data.panel.repairs)

    def validation_step(self, located: LocatedBatch | None) -> dict[str, Forecast | None]:
        assert self._errors is not None
        if forecast := self.forecast(located) if located else None:
            self._errors.update(forecast)
        return {"forecast": forecast}

    def test_step(self, located: LocatedBatch | None) -> dict[str, Forecast | None]:
        return self.validation_step(located)

    def predict_step(self, located: LocatedBatch | None) -> pd.DataFrame | None:
        """Return some meters' rows of the table that `metercast.predict` gives."""
        return meters_table(self.forecast(located), self.windowed_data, self.quantiles) if located else None

    def on_validation_epoch_end(self) -> None:
        self._finish_scoring("validation")

    def on_test_epoch_end(self) -> None:
        self._finish_scoring("test")

    def _check_trained(self) -> None:
        if not self.networks:
            raise InputError(f"This {type(self).__name__} is not trained yet. Fit it, or load a checkpoint.")

    def _check_loader(self, loader: object) -> ScoringLoader:
        self._check_trained()
        if not isinstance(loader, ScoringLoader):
            raise InputError("A Forecaster cuts its own windows. Pass the LoadDataModule as `datamodule`.")
        return loader

    def _start_scoring(self, loader: object) -> None:
        schedule, data, days = self._check_loader(loader).schedule, self.windowed_data, None
        if self.trainer.state.fn != "fit" and len(schedule):
            steps = range(schedule.origins[0], schedule.origins[-1] + schedule.horizon)
            days = LocalDays(data.panel.grid, schedule, data.is_holiday(steps))
        self._errors = ForecastErrors(
            data.deviation, schedule.origins, self.quantiles, data.naive_error, days
        )

    def _finish_scoring(self, part: str) -> None:
        assert self._errors is not None
        self.scores: Scores = self._errors.scores()
        self._errors = None
        scores = {name: score for name, score in self.scores.overall().items() if score is not None}
        self.log_dict({f"{part}/{name}": float(score) for name, score in scores.items()})
