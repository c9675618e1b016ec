"""Train a finished run's settings again on more data, for as many steps as were best."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

from datamodules.datamodule import LoadDataModule
from datamodules.opening import open_for_refit
from experiments.checkpoints import Checkpoint
from experiments.lightning_cli import Job
from experiments.pacing import steps_between_validations
from experiments.training import solve, training_trainer
from lightning_modules.forecaster import Forecaster, by_group
from lightning_modules.neural import NeuralForecaster
from lightning_modules.transfer import take_over_weights

ABOUT_VALIDATION = ("val_check_interval", "check_val_every_n_epoch", "max_time", "callbacks", "logger")


@dataclass(frozen=True)
class Refitted:
    model: Forecaster
    data: LoadDataModule
    steps: list[int] | None


class StopAtBestSteps(Callback):
    def __init__(self, steps: list[int]) -> None:
        self._steps = steps

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        assert isinstance(module, NeuralForecaster)
        step, selection = trainer.global_step, module.selection
        # A schedule that decays at each validation does so at the same steps.
        selection.checks.fill_(step // steps_between_validations(module))
        last = trainer.should_stop
        if due := [model for model in selection.running_models() if last or self._steps[model] <= step]:
            module.keep_best(validated=False, models=due)
            selection.running[due] = False
            trainer.should_stop = not selection.running.any()


def refit(job: Job, data: LoadDataModule, best: Checkpoint, end: int) -> Refitted:
    """On the steps before `end`, with the schedule and the calibration of `best`, which `job` made."""
    data = open_for_refit(data, end, job.source.preparation if job.source else None)
    model, steps = job.new_model(), None
    model.build(data)
    if job.source:
        take_over_weights(model, data, job.source.preparation, job.source.state)
    if isinstance(model, NeuralForecaster):
        steps = _best_steps(best, data)
        stored = {name: value for name, value in best.config["trainer"].items() if name.startswith("max_")}
        given = {
            name: value for name, value in (job.trainer | stored).items() if name not in ABOUT_VALIDATION
        }
        if "max_time" in stored:
            given["max_steps"] = max(1, *steps)  # The clock set the schedule, and ended it there.
        model.prepare_training(data)
        model.selection.running[[each == 0 for each in steps]] = False  # Fine-tuning gained nothing.
        if any(steps):
            given |= {"limit_val_batches": 0, "fast_dev_run": False}
            training_trainer(model, given, [], [StopAtBestSteps(steps)]).fit(model, data.train_dataloader())
    else:
        solve(model, data)
    if model.quantiles:
        model.calibration.copy_(best.state["calibration"])
        if data.preparation.groups:
            model.total_calibration.copy_(
                by_group(best.state, list(best.preparation.groups), list(data.preparation.groups))
            )
    return Refitted(model, data, steps)


def _best_steps(best: Checkpoint, data: LoadDataModule) -> list[int]:
    """Each new model takes the median over the models that served its meters, or else over all."""
    budget = max(1, best.config["trainer"].get("max_steps") or 0, best.steps)
    earlier, now = best.preparation, data.preparation
    counts = [budget if each < 0 else each for each in best.best_steps or [-1] * len(earlier.grouping.groups)]
    by_name = {
        earlier.series[row]: count
        for group, count in zip(earlier.grouping.groups, counts, strict=True)
        for row in group
    }
    return [
        int(np.median([by_name[now.series[row]] for row in group if now.series[row] in by_name] or counts))
        for group in now.grouping.groups
    ]
