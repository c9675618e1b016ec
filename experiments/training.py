"""Fit a Forecaster's networks and write its checkpoints."""

import math
import signal
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError, list_names
from experiments.calibration import calibrate
from experiments.checkpoints import write_checkpoint
from experiments.progress import Counter
from experiments.run_folder import RunFolder
from experiments.stored_settings import FINE_TUNING_SHARE
from experiments.terminal import say_notes
from experiments.tracking import TrainingLog
from experiments.trainers import build_trainer, machine_settings, training_precision
from lightning_modules.forecaster import Forecaster
from lightning_modules.neural import NeuralForecaster

VALIDATIONS_PER_BUDGET = 10
MOST_STEPS_BETWEEN_VALIDATIONS = 1000


class ValidateWhenDue(Callback):
    """Lightning validates every n steps or after each epoch, never both, and not after the last step."""

    def __init__(self, own_interval: bool) -> None:
        self._own_interval = own_interval

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        assert isinstance(module, NeuralForecaster)
        step, total = trainer.global_step, module.total_steps
        if 0 < total <= step:
            trainer.should_stop = True
        if not self._own_interval:
            tenth = total / VALIDATIONS_PER_BUDGET if total > 0 else math.inf
            every = module.validate_every or math.ceil(min(tenth, MOST_STEPS_BETWEEN_VALIDATIONS))
            batches = trainer.fit_loop.total_batch_idx + 1
            due = batches % (every * trainer.accumulate_grad_batches) == 0
            trainer.val_check_batch = (
                1 if due or (module.validate_each_epoch and trainer.is_last_batch) else sys.maxsize
            )


class SaveCheckpoints(Callback):
    """After each validation: each model's best weights so far, and the whole state of the training."""

    def __init__(self, folder: RunFolder, description: dict[str, Any]) -> None:
        self._folder, self._description = folder, description
        self._finished = False

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.update(self._description, finished=self._finished)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._finished = trainer.should_stop
            self._save(trainer, module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, NeuralForecaster)
        if not self._finished:
            if not module.selection.checks:
                module.keep_best(validated=False)
            self._finished = True
            self._save(trainer, module)

    def _save(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Forecaster)
        write_checkpoint({**self._description, "state_dict": module.forecasting_state()}, self._folder.best)
        trainer.save_checkpoint(self._folder.last, weights_only=False)


def complete_trainer_settings(
    model: Forecaster, data: LoadDataModule, given: dict[str, Any], fine_tuning: bool = False
) -> dict[str, Any]:
    """What the run's config records beside the user's settings: the budget of steps."""
    unlimited = given.get("max_steps", -1) == -1 and given.get("max_epochs") is None
    if isinstance(model, NeuralForecaster) and unlimited:
        steps = model.default_steps(len(data.train_dataloader()))
        return {"max_steps": math.ceil(steps * FINE_TUNING_SHARE) if fine_tuning else steps}
    return {}


def train(
    model: Forecaster,
    data: LoadDataModule,
    given: dict[str, Any],
    folder: RunFolder,
    loggers: Sequence[Logger],
    description: dict[str, Any],
    resume_from: Path | None,
    callbacks: Sequence[Callback] = (),
) -> int:
    """Leaves the best weights in the model, and returns the number of steps taken."""
    if isinstance(model, NeuralForecaster):
        trainer = training_trainer(
            model,
            {**given, "default_root_dir": folder.path},
            loggers,
            [*callbacks, SaveCheckpoints(folder, description)],
        )
        model.prepare_training(data)
        if model.ready.any():
            build_trainer(machine_settings(given), [], []).validate(
                model, data.val_dataloader(), verbose=False
            )
            model.defend_starting_weights()
        try:
            trainer.fit(model, datamodule=data, ckpt_path=resume_from, weights_only=True)
        except MisconfigurationException as error:
            raise InputError(
                f"Lightning refuses the --trainer.* settings: {' '.join(str(error).split())}"
            ) from None
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None  # Lightning would exit with 0, as if finished.
        _name_diverged(model, data)
        if model.quantiles:
            calibrate(model, data, given)
            for path in (folder.best, folder.last):
                content = torch.load(path, map_location="cpu", weights_only=True)
                content["state_dict"]["calibration"] = model.calibration.cpu()
                write_checkpoint(content, path)
        return trainer.global_step
    with closing(Counter("Models solved", len(model.networks))) as progress:
        for network, windows in zip(model.networks, data.training_windows(), strict=True):
            model.solve(network, windows)
            progress.advance()
    model.ready.fill_(True)
    if model.quantiles:
        calibrate(model, data, given)
    for path in (folder.best, folder.last):
        write_checkpoint({**description, "state_dict": model.forecasting_state(), "finished": True}, path)
    return 0


def training_trainer(
    model: NeuralForecaster, given: dict[str, Any], loggers: Sequence[Logger], callbacks: Sequence[Callback]
) -> Trainer:
    arguments = {name: value for name, value in given.items() if not name.startswith("gradient_clip_")}
    if given.get("gradient_clip_val") is not None:
        model.clip_norm = given["gradient_clip_val"]  # Lightning would clip all local models as one.
    if precision := training_precision(model, given):
        arguments["precision"] = precision
    interval = given.get("val_check_interval")
    if isinstance(interval, int):
        arguments.setdefault("check_val_every_n_epoch", None)  # So that it may be longer than an epoch.
    due = ValidateWhenDue(own_interval=interval is not None or "check_val_every_n_epoch" in given)
    return build_trainer(
        arguments, loggers, [due, *callbacks], TrainingLog(given.get("log_every_n_steps") or 50)
    )


def _name_diverged(model: NeuralForecaster, data: LoadDataModule) -> None:
    preparation = data.preparation
    groups = [
        preparation.grouping.groups[index] for index in model.selection.diverged.nonzero()[:, 0].tolist()
    ]
    if groups:
        names = list_names(preparation.series[row] for group in groups for row in group)
        say_notes(
            [
                f"The loss turned NaN or infinite for {names}. Each keeps its best earlier weights, or else "
                "repeats the last week. A lower --model.learning_rate may help."
            ]
        )
