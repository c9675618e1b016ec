"""Loggers: Lightning's CSV logger always, and W&B when asked."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from metercast.config.layers import layer_from
from metercast.config.sweep_runs import current_sweep
from metercast.datamodules import ranks
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.settings import Trait, settings_with
from metercast.storage.run_folder import RunFolder

PROJECT = "metercast"
PATIENCE_SECONDS = 30
NAMING_KEYS = {f"data.{name}" for name in settings_with(Trait.NAMES | Trait.PLACE)}
NAMING_KEYS |= {"model.temperature", "temperature", "corpus", "init_from", "plugin"}
_unreachable: set[str | None] = set()
"""Servers that failed once, so that the later runs of a search do not wait for them again."""


@contextmanager
def open_loggers(
    folder: RunFolder,
    config: Mapping[str, object],
    mode: str | None,
    group: str | None = None,
    upload: bool = False,
) -> Iterator[list[Logger]]:
    """Yield the loggers of a run. Online, W&B gets settings with names only if `upload` is set."""
    layer = layer_from(config)
    settings = {"model": layer.model, **layer.values}
    # A new version for each command, so that resuming or scoring again keeps the earlier log.
    csv_logger = CSVLogger(folder.path, name="logs")
    csv_logger.log_hyperparams(settings)
    shared = settings if shares_details(mode, upload) else without_names(settings)
    with wandb_run(folder.path, mode if ranks.is_first() else None, shared, group) as run:
        try:
            yield [csv_logger, *([WandbLogger(experiment=run, save_dir=folder.path)] if run else [])]
        finally:
            csv_logger.save()


def shares_details(mode: str | None, upload: bool) -> bool:
    """Tell whether W&B gets names, pictures and the checkpoint. An offline run stays on this machine."""
    return mode != "online" or upload


def without_names(settings: Any) -> Any:
    """Leave out the settings that may name the user's meters, columns, places or files, at any depth."""
    if isinstance(settings, Mapping):
        return {key: without_names(value) for key, value in settings.items() if key not in NAMING_KEYS}
    return list(map(without_names, settings)) if isinstance(settings, list) else settings


@contextmanager
def wandb_run(folder: Path, mode: str | None, config: Mapping[str, Any], group: str | None) -> Iterator[Any]:
    """Yield a W&B run that is offline unless asked and never costs a training, or None without a mode."""
    if mode is None:
        yield None
        return
    server = os.environ.get("WANDB_BASE_URL")
    mode = "offline" if group and server in _unreachable else mode
    sweep = current_sweep()
    with _wandb_environment(mode, folder):
        import wandb

        def start(mode: Any) -> Any:
            wait, finish = PATIENCE_SECONDS, 10 * PATIENCE_SECONDS
            return wandb.init(
                mode=mode,
                project=os.environ.get("WANDB_PROJECT", PROJECT),
                name=os.environ.get("WANDB_NAME", None if sweep else folder.resolve().name),
                group=os.environ.get("WANDB_RUN_GROUP", group),
                dir=folder,
                settings=wandb.Settings(init_timeout=wait, finish_timeout=finish, console="off", quiet=True),
            )

        exit_code = 1
        try:
            try:
                run = start(mode)
            except wandb.Error as error:
                reason = str(error).splitlines()[0]
                text = f"W&B is not available ({reason}). Logging offline: upload with `wandb sync`."
                log_notes([Note("wandb_offline", text)])
                _unreachable.add(server)
                wandb.teardown()
                run = start("offline")
            locked = sweep.parameters if sweep else {}
            run.config.update({key: value for key, value in config.items() if key not in locked})
            yield run
            exit_code = 0
        finally:
            # Otherwise the next run in this process would join this one.
            wandb.teardown(exit_code)


@contextmanager
def _wandb_environment(mode: str, folder: Path) -> Iterator[None]:
    """Set what the client takes only from the environment, and hide the arguments, which may hold names."""
    environment = {
        "WANDB_MODE": mode,
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_DISABLE_GIT": "true",  # Its patch of a checkout could hold a config or readings.
        "WANDB_SAVE_CODE": "false",
        "WANDB_DATA_DIR": os.environ.get("WANDB_DATA_DIR") or str(folder.absolute() / "wandb"),
    }
    before, arguments = {name: os.environ.get(name) for name in environment}, sys.argv
    os.environ.update(environment)
    sys.argv = arguments[:1]
    try:
        yield
    finally:
        sys.argv = arguments
        for name, value in before.items():
            os.environ.pop(name) if value is None else os.environ.update({name: value})
