"""Loggers: Lightning's CSV logger always, and W&B when asked."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from datamodules import ranks
from datamodules.loaders import TrainingStep
from experiments.config import layer_from
from experiments.run_folder import RunFolder
from experiments.wandb_runs import wandb_run


@contextmanager
def open_loggers(
    folder: RunFolder, config: dict[str, Any], wandb_mode: str | None, group: str | None = None
) -> Iterator[list[Logger]]:
    layer = layer_from(config)
    settings = {"model": layer.model, **layer.values}
    # A new version for each command, so that resuming or scoring again keeps the earlier log.
    table = CSVLogger(folder.path, name="logs")
    table.log_hyperparams(settings)
    with wandb_run(folder.path, wandb_mode if ranks.is_first() else None, settings, group) as run:
        try:
            yield [table, *([WandbLogger(experiment=run, save_dir=folder.path)] if run else [])]
        finally:
            table.save()


def log_figures(
    loggers: Sequence[Logger], section: str, figures: Mapping[str, float | None], step: int
) -> None:
    defined = {f"{section}/{name}": value for name, value in figures.items() if value is not None}
    for logger in loggers:
        logger.log_metrics(defined, step)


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
        if losses := outputs["losses"]:
            self._seconds += time.perf_counter() - self._started
            self._windows += outputs["windows"]
            self._losses.append(sum(losses) / len(losses))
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
            ranks.count() * self._windows / self._seconds,
        )
        figures = {
            "loss": self.loss,
            "learning_rate": trainer.optimizers[0].param_groups[0]["lr"],
            "windows_per_second": self.windows_per_second,
        }
        log_figures(trainer.loggers, "train", figures, trainer.global_step - 1)
        self._losses, self._windows, self._seconds = [], 0, 0.0
