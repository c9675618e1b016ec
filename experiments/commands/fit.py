"""`fit`: train a model, then score its best weights on the validation and test parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from experiments.cross_validation import cross_validate
from experiments.fitting import Fitted, Occasion, fit
from experiments.lightning_cli import Job, parse_job
from experiments.run_folder import RUNS, RunFolder
from experiments.scoring import comparison_table
from experiments.sweep_runs import Sweep, current_sweep
from experiments.trainers import quiet_lightning


def main(command: str, args: Sequence[str]) -> int:
    if job := parse_job(command, args):
        with quiet_lightning():
            if sweep := current_sweep():
                show_result(job, fit(_as_run_of(sweep, job), Occasion(trial=True)))
            elif job.data.folds and job.data.fold is None:
                folder = RunFolder.choose(job.trainer.get("default_root_dir"), job.model_name)
                cross_validate(
                    folder, job.data.folds, partial(_fit_fold, args, job.config["seed_everything"])
                )
            else:
                show_result(job, fit(job))
    return 0


def show_result(job: Job, fitted: Fitted) -> None:
    *_, (part, scores) = fitted.scores.items()
    print(f"\n{comparison_table(job.model, scores, fitted.data, part)}\n")
    print(f"Wrote the run to {fitted.folder.path}. To forecast:")
    plugins = "".join(f" --plugin {plugin}" for plugin in job.config.get("plugin", ()))
    print(f"  metercast predict --ckpt_path {fitted.folder.best}{plugins} --output forecast.csv")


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
