"""Train a finished run's settings again on more data, for as many steps as were best."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from datamodules.datamodule import LoadDataModule
from datamodules.opening import open_for_refit
from experiments.blending import weighted
from experiments.checkpoints import Checkpoint
from experiments.lightning_cli import Job
from experiments.pacing import steps_between_validations
from experiments.training import solve, training_trainer
from lightning_modules.blend import Blend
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
    limits = {name: value for name, value in best.config["trainer"].items() if name.startswith("max_")}
    given = job.trainer | limits
    if isinstance(model, Blend):
        _refit_members(model, data, best, given)
    elif isinstance(model, NeuralForecaster):
        budget = max(1, limits.get("max_steps") or 0, best.steps)
        counts = [
            budget if each < 0 else each
            for each in best.best_steps or [-1] * len(best.preparation.grouping.groups)
        ]
        steps = [int(np.median(each)) for each in _handed_down(counts, best, data)]
        _descend(model, data, given, steps)
    else:
        solve(model, data)
    if model.quantiles:
        model.calibration.copy_(best.state["calibration"])
        if data.preparation.groups:
            model.total_calibration.copy_(
                by_group(best.state, list(best.preparation.groups), list(data.preparation.groups))
            )
    return Refitted(model, data, steps)


def _descend(model: NeuralForecaster, data: LoadDataModule, given: dict[str, Any], steps: list[int]) -> None:
    own = {name: value for name, value in given.items() if name not in ABOUT_VALIDATION}
    if "max_time" in given:
        own["max_steps"] = max(1, *steps)  # The clock set the schedule, and ended it there.
    model.prepare_training(data)
    model.selection.running[[each == 0 for each in steps]] = False  # Fine-tuning gained nothing.
    if any(steps):
        own |= {"limit_val_batches": 0, "fast_dev_run": False}
        training_trainer(model, own, [], [StopAtBestSteps(steps)]).fit(model, data.train_dataloader())


def _refit_members(blend: Blend, data: LoadDataModule, best: Checkpoint, given: dict[str, Any]) -> None:
    def earlier(name: str) -> list[np.ndarray]:
        """For each new model, [its predecessors, members]."""
        models = range(len(best.preparation.grouping.groups))
        return _handed_down([best.state[f"networks.{model}.{name}"].numpy() for model in models], best, data)

    for number, member in enumerate(blend.new_members()):
        own = data.for_member(member.reach, member.batch_size)
        member.build(own)
        if isinstance(member, NeuralForecaster):
            budget = int(earlier("budgets")[0][0, number])
            steps = [int(np.median(each[:, number])) for each in earlier("best_steps")]
            _descend(
                member, own, given | {"max_steps": budget}, [each if each > 0 else budget for each in steps]
            )
        else:
            solve(member, own)
        for network, trained in zip(weighted(blend), member.networks, strict=True):
            network.members[number].load_state_dict(trained.state_dict())
    for network, weights in zip(weighted(blend), earlier("weights"), strict=True):
        network.weights.copy_(torch.from_numpy(weights.mean(axis=0)))
        network.weights /= network.weights.sum()
    blend.ready.fill_(True)


def _handed_down(values: Sequence[Any], best: Checkpoint, data: LoadDataModule) -> list[np.ndarray]:
    """For each new model, the values of the models that served its meters, or else of all."""
    earlier, now = best.preparation, data.preparation
    by_name = {
        earlier.series[row]: value
        for group, value in zip(earlier.grouping.groups, values, strict=True)
        for row in group
    }
    return [
        np.array([by_name[now.series[row]] for row in group if now.series[row] in by_name] or values)
        for group in now.grouping.groups
    ]
