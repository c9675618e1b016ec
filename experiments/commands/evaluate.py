"""`validate` and `test`: score a checkpoint on one part."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.exclusions import describe_exclusions
from datamodules.opening import open_for_scoring
from datamodules.splits import Part
from datamodules.timegrid import describe_duration, parse_duration
from experiments.config import Layer
from experiments.cost import CostMeter
from experiments.files import check_output
from experiments.forecast_files import backtest_file, totals_path
from experiments.lightning_cli import Job, make_job, parse_job
from experiments.processes import run_on_devices
from experiments.publishing import publish
from experiments.refitting import refit
from experiments.run_folder import RunFolder
from experiments.score_table import describe_scores
from experiments.scoring import Assessment, assess
from experiments.terminal import describe_panel, say, say_notes
from experiments.tracking import log_figures, open_loggers
from experiments.trainers import quiet_lightning
from experiments.watching import Watcher


def main(command: str, args: Sequence[str]) -> int:
    if not (job := parse_job(command, args)):
        return 0
    part: Part = "test" if command == "test" else "validation"
    with quiet_lightning():
        return run_on_devices([command, *args], job.trainer, lambda: evaluate(job, part))


def evaluate(job: Job, part: Part) -> None:
    assert job.checkpoint
    checkpoint, model = job.checkpoint, job.model
    output, inputs = (
        Path(job.options.output) if job.options.output else None,
        [*job.data.files, str(checkpoint.path)],
    )
    if output:
        check_output(output, inputs)
    folder = RunFolder.choose(job.trainer.get("default_root_dir"), part)
    # A training's own scores stay as they are.
    folder = ranks.from_first(RunFolder(folder.path / part) if folder.holds_a_model else folder)
    with CostMeter(energy=job.options.report) as meter, ExitStack() as files:
        own_split = job.data.split != checkpoint.config["data"]["split"]
        data = open_for_scoring(job.data, job.cutting(), checkpoint.preparation, part, own_split)
        checkpoint.restore(model, data)
        say(f"Read {describe_panel(data.panel)}")
        say_notes([*data.panel.repairs, *describe_exclusions(data.panel, data.preparation)])
        form, watchers = (data.panel.grid, data.split.steps(part), model.quantiles), []
        if output:
            watchers.append(
                Watcher(files.enter_context(backtest_file(output, "series", data.panel.series, *form)))
            )
        if job.options.get("refit_every"):
            assessment = _with_refits(job, data, watchers)
        else:
            assessment = assess(model, data, part, job.trainer, watchers)
        if output and assessment.totals:
            check_output(totals_path(output), inputs)
            write = files.enter_context(
                backtest_file(totals_path(output), "group", list(data.panel.groups), *form)
            )
            for forecast in assessment.totals:
                write(forecast)
        cost = meter.stop(model, None, assessment.seconds)
    if ranks.is_first():
        config = job.config | (
            {"refit_every": job.options.refit_every} if job.options.get("refit_every") else {}
        )
        folder.write_config(config)
        with open_loggers(folder, config, job.options.wandb) as loggers:
            log_figures(loggers, part, assessment.scores.overall(), 0)
            publish(job, data, folder, {part: assessment}, cost, loggers)
    print(f"\n{describe_scores(model, assessment, data, part)}\n")
    print(f"Wrote the scores to {folder.path}" + (f" and the forecasts to {output}" if output else ""))


def _with_refits(job: Job, data: LoadDataModule, watchers: Sequence[Watcher]) -> Assessment:
    """Each stretch is forecast by a model that is trained on all that was known before it."""
    assert job.checkpoint
    grid, schedule = data.panel.grid, data.scoring_loader("test").schedule
    steps = parse_duration(job.options.refit_every, "--refit_every") // grid.resolution
    if steps < 1:
        raise InputError(f"--refit_every must be {describe_duration(grid.resolution)} or more, such as 30d.")
    given = Layer(values={"ckpt_path": str(job.checkpoint.path), "plugin": job.config.get("plugin")})
    training = make_job("fit", given).with_source()
    training.trainer.update(job.trainer)
    stretches, parts = (schedule.origins - schedule.origins[0]) // steps, []
    for stretch in np.unique(stretches):
        own = schedule[stretches == stretch]
        if len(data.loader_for(own, "test")):
            say(f"Refitting for the forecasts from {grid.label(int(own.origins[0]))}")
            fresh = refit(training, data, job.checkpoint, int(own.cutoffs[0]))
            parts.append(
                assess(
                    fresh.model, fresh.data, "test", job.trainer, watchers, fresh.data.loader_for(own, "test")
                )
            )
    return sum(parts[1:], parts[0])
