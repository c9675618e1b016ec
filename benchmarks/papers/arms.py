"""An experiment: the models that it trains on one task, and what its paper claims of them."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from benchmarks.fleets import ROOT, command
from metercast.storage.run_folder import RunFolder

Training = Callable[[Sequence[str], Path], None]


def config(name: str) -> str:
    return f"--config={ROOT / 'configs' / name}.yaml"


def settings(section: str, **values: object) -> list[str]:
    return [f"--{section}.{name}={value}" for name, value in values.items()]


def fit(flags: Sequence[str], folder: Path) -> None:
    """Train into `folder/run`, or go on there."""
    run = RunFolder(folder / "run")
    if run.last.exists():
        command("fit", f"--ckpt_path={run.last}", "--report=false")
    else:
        shutil.rmtree(run.path, ignore_errors=True)
        command("fit", *flags, "--report=false", f"--trainer.default_root_dir={run.path}")


@dataclass(frozen=True)
class Arm:
    name: str
    flags: Sequence[str]
    seeds: int = 3
    """One for a closed form, and for local networks, as every meter's has random numbers of its own."""
    folds: int = 0
    """With folds, each is a run with a seed of its own, and the arm is scored as seen and as unseen."""
    train: Training = fit

    @property
    def runs(self) -> int:
        return self.folds or self.seeds

    def flags_of(self, run: int) -> list[str]:
        fold = settings("data", folds=self.folds, fold=run + 1) if self.folds else []
        return [*self.flags, *fold, f"--seed_everything={run}"]


@dataclass(frozen=True)
class Claim:
    """The error of one arm is below that of another, times `within`."""

    arm: str
    other: str
    within: float = 1.0
    over: Literal["origin", "series"] = "origin"
    """What is resampled beside the seeds: weeks of origins, or the meters that both arms have."""


@dataclass(frozen=True)
class Experiment:
    name: str
    flags: Sequence[str]
    arms: Sequence[Arm]
    claims: Sequence[Claim]
    metric: str = "mae_scaled"
