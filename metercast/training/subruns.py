"""A run that is one of many: a search's trial or a grid's cell."""

import traceback
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

from datamodules.errors import InputError
from metercast.config.run_config import RunConfig
from metercast.storage.run_folder import RunFolder
from metercast.training.fitting import RunContext, fit
from metercast.training.processes import devices_to_launch, run_on_devices


def fit_subrun(config: RunConfig, folder: RunFolder, context: RunContext) -> None:
    """Send its messages to log.txt, as those of many runs would bury the lines that say how all are doing."""
    if devices_to_launch(config.trainer):
        context = RunContext(
            context.trial, wandb_group=context.wandb_group
        )  # The rest serves this process only.
    run_on_devices(
        replace(config, folder=folder.path), partial(_fit_to_log, folder.path / "log.txt", context)
    )


def describe_failure(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _fit_to_log(path: Path, context: RunContext, config: RunConfig) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file, redirect_stderr(file), redirect_stdout(file):
        try:
            fit(config, context)
        except Exception as error:
            traceback.print_exception(error, limit=0 if isinstance(error, InputError) else None, file=file)
            raise
