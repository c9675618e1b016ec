"""Fit a Forecaster's networks and write its checkpoints."""

import math
import signal
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError, list_names
from experiments.calibration import calibrate
from experiments.checkpoints import Checkpoint, write_checkpoint
from experiments.pacing import ValidateWhenDue
from experiments.progress import Counter
from experiments.run_folder import RunFolder
from experiments.saving import SaveCheckpoints
from experiments.signals import handling
from experiments.stored_settings import FINE_TUNING_SHARE
from experiments.terminal import say_notes
from experiments.tracking import TrainingLog
from experiments.trainers import build_trainer, machine_settings, training_precision
from lightning_modules.forecaster import Forecaster
from lightning_modules.neural import NeuralForecaster


@dataclass(frozen=True)
class Training:
    """What a model is trained on, and where that is recorded."""

    data: LoadDataModule
    given: dict[str, Any]
    """The Trainer's settings."""
    folder: RunFolder
    description: dict[str, Any]
    resumed: Checkpoint | None = None
    loggers: Sequence[Logger] = ()
    callbacks: Sequence[Callback] = ()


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
    model: Forecaster, training: Training, fit_otherwise: Callable[[], float] | None = None
) -> tuple[int, float]:
    """Leaves the best weights in the model, and returns the steps and the seconds that it took.

    `fit_otherwise` takes the place of solving, and returns any seconds that an interrupted run had spent.
    """
    data, folder, resumed = training.data, training.folder, training.resumed
    saving = SaveCheckpoints(folder, training.description, resumed.fit_seconds if resumed else 0.0)
    steps = 0
    if resumed and (resumed.finished or not resumed.has_optimizer):
        model.load_state_dict(model.forecasting_part(resumed.state))
    if resumed and resumed.finished:
        steps = resumed.steps
    else:
        if not resumed:
            saving.save_weights(model, folder.last)  # So that the run can be resumed from its first moment.
        try:
            if isinstance(model, NeuralForecaster):
                steps = _descend(model, training, saving)
            else:
                if fit_otherwise:
                    saving.add_seconds(fit_otherwise())
                else:
                    solve(model, data)
                saving.save_weights(model, folder.best, folder.last, finished=True)
        except Exception:
            if ranks.is_first() and not (resumed or model.ready.any() or folder.holds_a_member):
                folder.last.unlink(missing_ok=True)  # Nothing is lost, and the folder may be used again.
            raise
    if model.quantiles:
        calibrate(model, data, training.given)
        for path in (folder.best, folder.last) if ranks.is_first() else ():
            content = torch.load(path, map_location="cpu", weights_only=True)
            content["state_dict"].update(model.forecasting_state())
            write_checkpoint(content, path)
    return steps, saving.seconds


def solve(model: Forecaster, data: LoadDataModule) -> None:
    """The ranks take the models in turn."""
    own = range(len(model.networks))[ranks.own() :: ranks.count()]
    with closing(Counter("Models solved", len(own))) as progress:
        for number in own:
            model.solve(model.networks[number], data.training_windows[number])
            progress.advance()
    for states in ranks.gathered({number: model.networks[number].state_dict() for number in own}):
        for number in states.keys() - set(own):
            model.networks[number].load_state_dict(states[number])
    model.ready.fill_(True)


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


def _descend(model: NeuralForecaster, training: Training, saving: SaveCheckpoints) -> int:
    data, given, resumed = training.data, training.given, training.resumed
    settings = {**given, "default_root_dir": training.folder.path}
    trainer = training_trainer(model, settings, training.loggers, [*training.callbacks, saving])
    model.prepare_training(data)
    if model.ready.any():
        build_trainer(machine_settings(given), [], []).validate(model, data.val_dataloader(), verbose=False)
        model.defend_starting_weights()
    path = resumed.path if resumed and resumed.has_optimizer else None
    try:
        with handling(saving.note_signal, signal.SIGTERM, signal.SIGINT):
            trainer.fit(model, datamodule=data, ckpt_path=path, weights_only=True)
    except MisconfigurationException as error:
        raise InputError(
            f"Lightning refuses the --trainer.* settings: {' '.join(str(error).split())}"
        ) from None
    _name_diverged(model, data)
    return trainer.global_step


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
