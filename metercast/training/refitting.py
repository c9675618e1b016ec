"""Train a finished run's settings again on more data, for as many steps as were best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from lightning.pytorch import Callback

from metercast.config.run_config import RunConfig, TrainerArguments
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import log
from metercast.datamodules.panel.timegrid import describe_duration, parse_duration
from metercast.datamodules.windows.opening import open_for_refit
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.calibration import take_over_calibration
from metercast.lightning_modules.checkpoints import Checkpoint, read_checkpoint
from metercast.lightning_modules.forecaster import Forecaster, StepPlan
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.lightning_modules.transfer import take_over_weights
from metercast.scoring.assessment import Assessment
from metercast.training.backtest import assess
from metercast.training.callbacks import StopAtBestSteps
from metercast.training.training import run_trainer

ABOUT_VALIDATION = ("val_check_interval", "check_val_every_n_epoch", "max_time", "callbacks", "logger")


def refit(
    config: RunConfig, data: WindowedData, best: Checkpoint, end: int
) -> tuple[Forecaster, list[int] | None]:
    """Train on the data before `end` by the schedule of `best`. Return the model and its steps."""
    source = config.source
    if not source and config.init_from:
        source = read_checkpoint(Path(config.init_from), "init_from")
    model = config.model.build()
    model.attach(open_for_refit(data, end, source.preparation if source else None))
    if source:
        take_over_weights(model, source.preparation, source.weights)
    limits = {name: value for name, value in best.config["trainer"].items() if name.startswith("max_")}
    steps = model.repeat_training(best, partial(_train_by_plan, {**config.trainer, **limits}))
    take_over_calibration(model, best)
    return model, steps


def assess_with_refits(
    config: RunConfig, trained: RunConfig, data: WindowedData, callbacks: Sequence[Callback]
) -> Assessment:
    """Score each stretch of the test part by the `trained` run, refitted on all that was known before it."""
    grid, schedule, parts = data.panel.grid, data.scoring_loader("test").schedule, []
    steps = parse_duration(str(config.refit_every), Setting("option.refit_every")) // grid.resolution
    if steps < 1:
        raise InputError(
            Message(
                "{option.refit_every} must be {step} or more, such as 30d.",
                step=describe_duration(grid.resolution),
            )
        )
    assert trained.checkpoint
    best, trained = trained.checkpoint, replace(trained, trainer={**trained.trainer, **config.trainer})
    stretches = (schedule.origins - schedule.origins[0]) // steps
    for stretch in (schedule[stretches == number] for number in np.unique(stretches)):
        if len(data.loader_for(stretch, "test")):
            log.info(f"Refitting for the forecasts from {grid.label(int(stretch.origins[0]))}")
            model, _ = refit(trained, data, best, int(stretch.cutoffs[0]))
            model = model.with_quantiles(config.model.build().quantiles)
            loader = model.windowed_data.loader_for(stretch, "test")
            parts.append(assess(model, "test", config.trainer, callbacks, loader, point=config.point))
    return sum(parts[1:], parts[0])


def _train_by_plan(given: TrainerArguments, model: Forecaster, plan: StepPlan | None) -> None:
    if plan is None or not isinstance(model, NeuralForecaster):
        run_trainer(model, given, Callback())
    elif any(plan.best_steps):
        arguments = {name: value for name, value in given.items() if name not in ABOUT_VALIDATION}
        arguments |= {"limit_val_batches": 0, "fast_dev_run": False}
        if "max_time" in given:
            arguments["max_steps"] = max(plan.best_steps)  # The clock set the schedule, and ended it there.
        elif plan.budget:
            arguments["max_steps"] = plan.budget
        run_trainer(model, arguments, StopAtBestSteps(plan.best_steps))
