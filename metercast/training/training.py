"""Train a Forecaster by `Trainer.fit`, with the callbacks that keep its run folder."""

import math
import shutil
import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from metercast.config.run_config import TrainerArguments
from metercast.datamodules import ranks
from metercast.datamodules.datamodule import LoadDataModule
from metercast.datamodules.errors import InputError
from metercast.lightning_modules.checkpoints import Checkpoint, StoredConfig, read_for_all_ranks
from metercast.lightning_modules.forecaster import Forecaster, StepPlan
from metercast.lightning_modules.gradients.callbacks import TrainingLog, ValidationSchedule
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.lightning_modules.transfer import FINE_TUNING_SHARE
from metercast.storage.run_folder import RunFolder
from metercast.training.saving import SaveCheckpoints
from metercast.training.signals import handling
from metercast.training.trainers import build_trainer, device_of, machine_settings, training_precision


@dataclass(frozen=True)
class Training:
    """How a model is trained, and where that is recorded."""

    trainer: TrainerArguments
    folder: RunFolder
    config: StoredConfig
    resumed: Checkpoint | None = None
    loggers: Sequence[Logger] = ()
    callbacks: Sequence[Callback] = ()


@dataclass(frozen=True)
class Effort:
    steps: int
    seconds: float


def default_budget(model: Forecaster, given: TrainerArguments, share: float = 1) -> TrainerArguments:
    """Return a share of the model's own `max_steps`, unless the user has set a limit."""
    unlimited = given.get("max_steps", -1) == -1 and given.get("max_epochs") is None
    if isinstance(model, NeuralForecaster) and unlimited:
        steps = model.default_steps(len(model.windowed_data.train_dataloader()))
        return {"max_steps": math.ceil(steps * share)}
    return {}


def train(model: Forecaster, training: Training) -> Effort:
    """Train a model on its data, and leave the best weights in it and in the run's checkpoints."""
    folder, resumed = training.folder, training.resumed
    saving = SaveCheckpoints(folder, training.config, resumed)
    if not resumed:
        _remove_members(folder)
        saving.save_weights(model, folder.last)  # So that the run can be resumed from its first moment.
    elif resumed.finished or not resumed.has_optimizer:
        model.load_state_dict(resumed.weights)
    if not (resumed and resumed.finished):
        model.member_trainer = MemberTraining(training, saving)
        signals = (signal.SIGTERM, signal.SIGINT) if isinstance(model, NeuralForecaster) else ()
        try:
            with handling(saving.note_signal, *signals):
                run_trainer(model, {**training.trainer, "default_root_dir": folder.path}, saving, training)
        except Exception:
            if ranks.is_first() and not (resumed or model.ready.any() or folder.holds_a_member):
                folder.last.unlink(missing_ok=True)  # Nothing is lost, and the folder may be used again.
            raise
    elif not (model.is_member or model.calibration.is_fitted):
        model.to(device_of(training.trainer)).calibrate()
        facts = {"finished": True, "cut_short": False, "best_steps": resumed.best_steps}
        saving.save_weights(model, folder.best, folder.last, **facts)
    _remove_members(folder)
    return Effort(saving.steps, time.perf_counter() - saving.started)


def run_trainer(
    model: Forecaster, given: TrainerArguments, last_callback: Callback, training: Training | None = None
) -> None:
    """Fit a model on the data that it has. It is calibrated only if the callback sees to that."""
    arguments, callbacks, loggers, path = dict(given), [last_callback], list[Logger](), None
    if isinstance(model, NeuralForecaster):
        arguments["precision"], interval = training_precision(model, given), given.get("val_check_interval")
        if isinstance(interval, float) and interval > 1 and interval.is_integer():
            arguments["val_check_interval"] = interval = int(interval)
        if isinstance(interval, int):
            arguments.setdefault("check_val_every_n_epoch", None)  # So that it may be longer than an epoch.
        schedule = ValidationSchedule(interval is not None or "check_val_every_n_epoch" in given)
        callbacks = [TrainingLog(), schedule, *(training.callbacks if training else ()), last_callback]
        if training:
            loggers, resumed = list(training.loggers), training.resumed
            path = resumed.path if resumed and resumed.has_optimizer else None
    else:
        arguments = {**machine_settings(given), "max_steps": 1, "limit_val_batches": 0}
    model.automatic_calibration = False
    trainer, data = build_trainer(arguments, callbacks, loggers), LoadDataModule.of(model.windowed_data)
    try:
        trainer.fit(model, datamodule=data, ckpt_path=path, weights_only=True)
    except MisconfigurationException as error:
        reason = " ".join(str(error).split())
        raise InputError(f"Lightning refuses the Trainer's settings: {reason}") from None


@dataclass
class MemberTraining:
    """Trains each member of a Blend in a folder of its own, from which an interrupted member resumes."""

    training: Training
    saving: SaveCheckpoints

    def __call__(self, member: Forecaster, number: int) -> StepPlan:
        folder, given = self.training.folder.member(number), self.training.trainer
        resumed = read_for_all_ranks(folder.last) if ranks.from_first(folder.last.exists()) else None
        share = FINE_TUNING_SHARE if self.training.config.get("init_from") else 1
        limits = {**given, **default_budget(member, given, share)}
        steps = train(member, replace(self.training, trainer=limits, folder=folder, resumed=resumed)).steps
        best_steps = resumed.best_steps if resumed and resumed.finished else member.best_steps
        if best_steps:
            # A log and a pruner follow one curve.
            self.training = replace(self.training, loggers=(), callbacks=())
        budget = steps if "max_time" in given else max(steps, limits.get("max_steps") or 0)
        self.saving.started -= resumed.fit_seconds if resumed else 0.0
        self.saving.steps = max(self.saving.steps, budget)
        return StepPlan(best_steps or [], budget)


def _remove_members(folder: RunFolder) -> None:
    if ranks.is_first():
        shutil.rmtree(folder.members, ignore_errors=True)
