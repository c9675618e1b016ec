"""A run that is one of many: a search's trial or a grid's cell."""

import sys
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path

from datamodules.errors import InputError
from experiments.commands.fit import TRIAL
from experiments.config import dump_config
from experiments.fitting import Occasion, fit
from experiments.lightning_cli import Job
from experiments.processes import launch, must_launch
from experiments.run_folder import RunFolder


def fit_member(job: Job, folder: RunFolder, occasion: Occasion) -> None:
    """Its messages go to log.txt, as those of many runs would bury the lines that say how all are doing."""
    job = replace(job, trainer={**job.trainer, "default_root_dir": folder.path})
    with _logging_to(folder.path / "log.txt"):
        if count := must_launch(job.trainer):
            _fit_on_devices(job, folder, occasion, count)
        else:
            fit(job, occasion)


def describe_failure(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _fit_on_devices(job: Job, folder: RunFolder, occasion: Occasion, count: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        config = Path(scratch, "config.yaml")
        config.write_text(dump_config(job.config), encoding="utf-8")
        flags = {"config": config, "trainer.default_root_dir": folder.path, "wandb": job.options.wandb}
        flags |= {"report": job.options.report, "ckpt_path": job.checkpoint and job.checkpoint.path}
        environment = {"WANDB_RUN_GROUP": occasion.group or "", **({TRIAL: "1"} if occasion.trial else {})}
        args = ["fit", *(f"--{name}={value}" for name, value in flags.items() if value is not None)]
        code = launch(args, count, environment, log=sys.stderr)
    if code in (130, 143):
        raise SystemExit(code)
    if code:
        last = (folder.path / "log.txt").read_text(encoding="utf-8").strip().rpartition("\n")[2]
        raise InputError(last.removeprefix("error: ") if code == 2 else f"A process ended with code {code}.")


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as log, redirect_stderr(log), redirect_stdout(log):
        try:
            yield
        except Exception as error:
            traceback.print_exception(error, limit=0 if isinstance(error, InputError) else None, file=log)
            raise
