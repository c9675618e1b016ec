"""`fit`: train a model, then score its best weights on the validation and test parts."""

from collections.abc import Sequence
from dataclasses import replace

from metercast.config.lightning_cli import parse_command
from metercast.config.options import FitOptions
from metercast.config.run_config import RunConfig
from metercast.config.sweep_runs import current_sweep
from metercast.storage.run_folder import RUNS
from metercast.training.fitting import RunContext, fit
from metercast.training.folds import cross_validate
from metercast.training.processes import run_on_devices


def main(command: str, args: Sequence[str]) -> int:
    config, _ = parse_command(FitOptions, args)
    run_on_devices(config, _fit)
    return 0


def _fit(config: RunConfig) -> None:
    if sweep := current_sweep():
        # A sweep's run must report to the server, and all runs of a sweep are given the same folder.
        folder = (config.folder or RUNS / f"sweep-{sweep.id}") / sweep.run
        print(fit(replace(config, folder=folder, wandb=config.wandb or "online"), RunContext(trial=True)))
    elif config.data.folds and config.data.fold is None:
        for result in cross_validate(config, config.data.folds):
            print(result)
    else:
        print(fit(config))
