"""The base of every model under a Trainer: how it is fitted, scored and asked for a forecast."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch.strategies import DDPStrategy, ParallelStrategy
from lightning.pytorch.utilities.types import STEP_OUTPUT, OptimizerLRScheduler

from metercast.datamodules import ranks
from metercast.datamodules.datamodule import LoadDataModule
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log_notes
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.screening.findings import statuses
from metercast.datamodules.windows.loaders import ScoringLoader, TrainingStep
from metercast.datamodules.windows.windows import IndexedBatch
from metercast.lightning_modules import private_api
from metercast.lightning_modules.arguments import require
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.calibration import calibrate_quantiles
from metercast.lightning_modules.checkpoints import Checkpoint
from metercast.lightning_modules.forecasts.breakdown import LocalDays
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.metrics import ForecastErrors, Scores
from metercast.lightning_modules.forecasts.tables import meters_table
from metercast.lightning_modules.statuses import forecast_findings, screen


@dataclass(frozen=True)
class StepPlan:
    """What a refit repeats of a training by gradients."""

    best_steps: list[int]
    """The step at which each network was best."""
    budget: int | None = None
    """The steps that the learning rate was scheduled over, where the run's config does not say."""


Refit = Callable[["Forecaster", StepPlan | None], None]
MemberTrainer = Callable[["Forecaster", int], StepPlan]


class Forecaster(ForecastingModule):
    """A model that any Trainer can fit, test and load. A subclass builds its network.

    A model without gradients is solved before the Trainer's loop, which then takes one empty step.
    """

    automatic_calibration = True
    """Whether the quantiles are calibrated for every checkpoint, and at the end of the training."""
    is_member = False
    """Whether it is trained as part of a Blend, which is calibrated as a whole."""
    member_trainer: MemberTrainer | None = None
    """Trains each member of a model that has any, in place of a copy of the model's own Trainer."""
    as_means: Callable[[Forecast], Forecast] | None = None
    """Makes the means the forecasts that are scored."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes the networks along, but neither the windows nor the machinery of a training."""
        dropped = ("windowed_data", "member_trainer", "as_means", "bank", "_scheduler")
        return {name: value for name, value in super().__getstate__().items() if name not in dropped}

    def setup(self, stage: str) -> None:
        self._leave_unwrapped()
        self._errors: ForecastErrors | None = None
        module = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(module, LoadDataModule) and (self.networks or stage == "fit"):
            trained_on = self.trained_on if self.networks else None
            self.attach(module.open_for(stage, self.input_spec, trained_on, bool(self.quantiles)))
        elif stage == "fit":
            raise InputError("A Forecaster needs a metercast.LoadDataModule. Pass one as `datamodule`.")
        if stage == "fit":
            fitted = list(self.fitted_quantiles) or None
            require(self.quantiles == self.fitted_quantiles, "quantiles", f"{fitted} to go on training")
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
        """Measure the errors on the validation part, so that the model can give any quantile."""
        if not self.is_member:
            calibrate_quantiles(self, self.windowed_data)

    def _leave_unwrapped(self) -> None:
        """DDP's wrapper would average unrelated models, and wait for stopped ones. See ModelBank."""
        strategy = self.trainer.strategy
        if isinstance(strategy, DDPStrategy) and not private_api.trains_in_copies(strategy):
            strategy.configure_ddp = lambda: None  # type: ignore[method-assign]
        elif isinstance(strategy, ParallelStrategy):
            raise InputError("A Forecaster needs strategy='ddp'. In a notebook, use `metercast.fit`.")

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
        if _training_shapes(self.state_dict()) != _training_shapes(checkpoint["state_dict"]):
            raise InputError(
                "The interrupted training does not fit these settings. Leave out those that change the "
                "model's size or the number of devices."
            )

    def transfer_batch_to_device(self, batch: object, device: torch.device, dataloader_idx: int) -> object:
        """Only what a network reads is moved, where it is read. Scores stay on the CPU, in float64."""
        return batch

    def on_validation_start(self) -> None:
        self._start_scoring(self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._start_scoring(self.trainer.test_dataloaders)
        log_notes(self.quantile_notes())

    def on_predict_start(self) -> None:
        self._check_loader(self.trainer.predict_dataloaders)
        log_notes([*self.windowed_data.panel.notes, *self.quantile_notes()])
        findings = screen(self, self.windowed_data).findings
        self._screened = statuses(findings, len(self.windowed_data.panel.series))

    def validation_step(self, indexed: IndexedBatch | None) -> dict[str, Forecast | None]:
        assert self._errors is not None
        if forecast := self.forecast(indexed, with_means=bool(self.as_means)) if indexed else None:
            forecast = self.as_means(forecast) if self.as_means else forecast
            self._errors.update(forecast)
        return {"forecast": forecast}

    def test_step(self, indexed: IndexedBatch | None) -> dict[str, Forecast | None]:
        return self.validation_step(indexed)

    def predict_step(self, indexed: IndexedBatch | None) -> pd.DataFrame | None:
        """Return some meters' rows of the table that `metercast.predict` gives."""
        if not indexed:
            return None
        forecast, status = self.forecast(indexed, with_means=True), self._screened.copy()
        for finding in forecast_findings(forecast):
            status[finding.rows] = finding.status
        return meters_table(forecast, self.windowed_data, self.quantiles, status)

    def on_validation_epoch_end(self) -> None:
        self._finish_scoring("validation")

    def on_test_epoch_end(self) -> None:
        self._finish_scoring("test")

    def _check_loader(self, loader: object) -> ScoringLoader:
        self.check_trained()
        if not isinstance(loader, ScoringLoader):
            raise InputError("A Forecaster cuts its own windows. Pass the LoadDataModule as `datamodule`.")
        return loader

    def _start_scoring(self, loader: object) -> None:
        schedule, data, days = self._check_loader(loader).schedule, self.windowed_data, None
        if self.trainer.state.fn != "fit" and len(schedule):
            steps = range(schedule.origins[0], schedule.origins[-1] + schedule.horizon)
            days = LocalDays(data.panel.grid, schedule, data.is_holiday(steps))
        self._errors = ForecastErrors(
            data.deviation_for(schedule), schedule.origins, self.quantiles, data.naive_error, days
        )

    def _finish_scoring(self, part: str) -> None:
        assert self._errors is not None
        self.scores: Scores = self._errors.scores()
        self._errors = None
        scores = {name: score for name, score in self.scores.overall().items() if score is not None}
        self.log_dict({f"{part}/{name}": float(score) for name, score in scores.items()})


def _training_shapes(state: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items() if not name.startswith("calibration.")}
