"""The callbacks that a NeuralForecaster brings to any Trainer."""

import sys
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import Logger

from metercast.datamodules import ranks

if TYPE_CHECKING:
    from metercast.lightning_modules.neural import NeuralForecaster

LIGHTNINGS_EPOCHS = 1000
"""What Lightning makes `max_epochs` where it is given no limit."""


class ValidationSchedule(Callback):
    """Lightning validates every n steps or after each epoch, never both, and not after the last step.

    Args:
        trainers_interval: Leave it to the Trainer's own settings when to validate, but for the last step.
        sets_budget: Give a Trainer that has no limit the model's budget of steps.
    """

    def __init__(self, trainers_interval: bool, sets_budget: bool = False) -> None:
        self._trainers_interval, self._sets_budget = trainers_interval, sets_budget

    @classmethod
    def for_stock(cls, trainer: Trainer) -> "ValidationSchedule":
        """Return a schedule that follows the model's settings where the Trainer has Lightning's defaults."""
        interval = trainer.val_check_interval
        is_default = isinstance(interval, float) and interval == trainer.check_val_every_n_epoch == 1
        if is_default and trainer.limit_val_batches:
            # ModelCheckpoint and EarlyStopping then act after each validation, not after each epoch.
            trainer.check_val_every_n_epoch = None
        return cls(not is_default, trainer.max_steps == -1 and trainer.max_epochs == LIGHTNINGS_EPOCHS)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if self._sets_budget:
            trainer.fit_loop.epoch_loop.max_steps = module.default_steps(trainer.num_training_batches)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        model = cast("NeuralForecaster", module)
        for timer in trainer.callbacks:  # type: ignore[attr-defined]
            # With `max_time` the learning rate must have fallen by the time that it is up.
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                spent = timer.time_elapsed()
                model.time_share = ranks.from_first(spent / max(spent, spent + left, 1e-9))
        if 0 < model.total_steps <= trainer.global_step:
            trainer.should_stop = True
        if not self._trainers_interval:
            batches = trainer.fit_loop.total_batch_idx + 1
            due = batches % (model.steps_between_validations * trainer.accumulate_grad_batches) == 0
            due = due or (model.validate_each_epoch and trainer.is_last_batch)
            trainer.val_check_batch = 1 if due else sys.maxsize


class TrainingLog(Callback):
    """Logs the mean loss, the learning rate and the windows a second since its last entry."""

    def __init__(self) -> None:
        self._losses: list[float] = []
        self._windows, self._seconds, self._started, self._rate = 0, 0.0, 0.0, 0.0
        self.loss: float | None = None
        self.windows_per_second: float | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._started, self._rate = time.perf_counter(), trainer.optimizers[0].param_groups[0]["lr"]

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        if losses := outputs.get("losses"):
            self._seconds += time.perf_counter() - self._started
            self._windows += outputs["windows"]
            self._losses.append(sum(losses) / len(losses))
        if len(self._losses) >= trainer.log_every_n_steps:  # type: ignore[attr-defined]
            self._flush(trainer)

    def _flush(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if not self._losses:
            return
        self.loss = sum(self._losses) / len(self._losses)
        self.windows_per_second = ranks.count() * self._windows / self._seconds
        figures = {
            "loss": self.loss,
            "learning_rate": self._rate,
            "windows_per_second": self.windows_per_second,
        }
        log_figures(trainer.loggers, "train", figures, trainer.global_step - 1)
        trainer.callback_metrics["train/loss"] = torch.tensor(self.loss)
        trainer.progress_bar_metrics["train/loss"] = self.loss
        self._losses, self._windows, self._seconds = [], 0, 0.0

    on_validation_start = on_train_end = _flush


def log_figures(
    loggers: Sequence[Logger], section: str, figures: Mapping[str, float | None], step: int
) -> None:
    defined = {f"{section}/{name}": value for name, value in figures.items() if value is not None}
    for logger in loggers:
        logger.log_metrics(defined, step)
