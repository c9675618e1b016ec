"""Loggers: Lightning's CSV logger always, and W&B when asked."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from datamodules.loaders import TrainingStep
from experiments.config import layer_from
from experiments.run_folder import RunFolder
from experiments.terminal import say_notes

WANDB_PROJECT = "metercast"
WANDB_PATIENCE_SECONDS = 30


@contextmanager
def open_loggers(folder: RunFolder, config: dict[str, Any], wandb_mode: str | None) -> Iterator[list[Logger]]:
    # A new version for each command, so that resuming or scoring again keeps the earlier log.
    loggers: list[Logger] = [CSVLogger(folder.path, name="logs")]
    with _wandb_logger(folder, wandb_mode) as wandb_logger:
        loggers += wandb_logger
        layer = layer_from(config)
        for logger in loggers:
            logger.log_hyperparams({"model": layer.model, **layer.values})
        try:
            yield loggers
        finally:
            loggers[0].save()


def log_figures(
    loggers: Sequence[Logger], section: str, figures: Mapping[str, float | None], step: int
) -> None:
    defined = {f"{section}/{name}": value for name, value in figures.items() if value is not None}
    for logger in loggers:
        logger.log_metrics(defined, step)


@contextmanager
def _wandb_logger(folder: RunFolder, mode: str | None) -> Iterator[list[Logger]]:
    if mode is None:
        yield []
        return
    # The client's error reporter reads only the environment, and only before its first call.
    environment = {"WANDB_MODE": mode, "WANDB_ERROR_REPORTING": "false"}
    before = {name: os.environ.get(name) for name in environment}
    os.environ.update(environment)
    import wandb

    def start(mode: Any) -> Any:
        return wandb.init(
            mode=mode,
            project=os.environ.get("WANDB_PROJECT", WANDB_PROJECT),
            name=os.environ.get("WANDB_NAME", folder.path.resolve().name),
            dir=folder.path,
            settings=wandb.Settings(
                init_timeout=WANDB_PATIENCE_SECONDS,
                finish_timeout=10 * WANDB_PATIENCE_SECONDS,
                console="off",
                quiet=True,
            ),
        )

    exit_code = 1
    try:
        try:
            run = start(mode)
        except wandb.Error as error:
            reason = str(error).splitlines()[0]
            say_notes([f"W&B is not available ({reason}). Logging offline: upload later with `wandb sync`."])
            run = start("offline")
        yield [WandbLogger(experiment=run, save_dir=folder.path)]
        exit_code = 0
    finally:
        # Otherwise the next run in this process would join this one.
        wandb.teardown(exit_code)
        for name, value in before.items():
            os.environ.pop(name) if value is None else os.environ.update({name: value})


class TrainingLog(Callback):
    """Logs the mean loss, the learning rate and the windows a second since its last entry."""

    def __init__(self, every: int) -> None:
        self._every = every
        self._losses: list[float] = []
        self._windows, self._seconds = 0, 0.0
        self.loss: float | None = None
        self.windows_per_second: float | None = None

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, step: Any, index: int) -> None:
        self._started = time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, step: TrainingStep, index: int
    ) -> None:
        if outputs:
            self._seconds += time.perf_counter() - self._started
            self._windows += outputs["windows"]
            self._losses.append(outputs["mean_loss"])
        if len(self._losses) >= self._every:
            self._flush(trainer)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._flush(trainer)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._flush(trainer)

    def _flush(self, trainer: Trainer) -> None:
        if not self._losses:
            return
        self.loss, self.windows_per_second = (
            sum(self._losses) / len(self._losses),
            self._windows / self._seconds,
        )
        figures = {
            "loss": self.loss,
            "learning_rate": trainer.optimizers[0].param_groups[0]["lr"],
            "windows_per_second": self.windows_per_second,
        }
        log_figures(trainer.loggers, "train", figures, trainer.global_step - 1)
        self._losses, self._windows, self._seconds = [], 0, 0.0
