"""`fit`: train a model, then score its best weights on the validation and test parts."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from datamodules import ranks
from experiments.cross_validation import cross_validate
from experiments.fitting import Fitted, Occasion, fit
from experiments.lightning_cli import Job, parse_job
from experiments.processes import run_on_devices
from experiments.run_folder import RUNS, RunFolder
from experiments.score_table import describe_scores
from experiments.sweep_runs import Sweep, current_sweep
from experiments.trainers import quiet_lightning

TRIAL = "METERCAST_TRIAL"
"""Set for the processes of a trial on several devices."""


def main(command: str, args: Sequence[str]) -> int:
    if not (job := parse_job(command, args)):
        return 0
    with quiet_lightning():
        return run_on_devices([command, *args], job.trainer, partial(_fit, job, args))


def show_result(job: Job, fitted: Fitted) -> None:
    for part, assessment in list(fitted.parts.items())[-1:]:
        print(f"\n{describe_scores(job.model, assessment, fitted.data, part)}\n")
    folder = fitted.folder
    print(f"Wrote the run to {folder.path}. To forecast:")
    plugins = "".join(f" --plugin {plugin}" for plugin in job.config.get("plugin", ()))
    print(f"  metercast predict --ckpt_path {folder.for_daily_use}{plugins} --output forecast.csv")


def _fit(job: Job, args: Sequence[str]) -> None:
    job.config["seed_everything"] = seed = ranks.from_first(job.config["seed_everything"])
    if sweep := current_sweep():
        show_result(job, fit(_as_run_of(sweep, job), Occasion(trial=True)))
    elif job.data.folds and job.data.fold is None:
        folder = ranks.from_first(RunFolder.choose(job.trainer.get("default_root_dir"), job.model_name))
        cross_validate(folder, job.data.folds, partial(_fit_fold, args, seed))
    else:
        show_result(job, fit(job, Occasion(trial=TRIAL in os.environ)))


def _as_run_of(sweep: Sweep, job: Job) -> Job:
    """It must report to the server, and all runs of a sweep are given the same folder."""
    job.options.wandb = job.options.wandb or "online"
    folder = Path(job.trainer.get("default_root_dir") or RUNS / f"sweep-{sweep.id}") / sweep.run
    return replace(job, trainer={**job.trainer, "default_root_dir": folder})


def _fit_fold(args: Sequence[str], seed: int, fold: int, folder: RunFolder) -> None:
    flags = [f"--seed_everything={seed}", f"--data.fold={fold}", f"--trainer.default_root_dir={folder.path}"]
    job = parse_job("fit", [*args, *flags])
    assert job
    show_result(job, fit(job))
