"""The files of a run."""

import json
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from experiments.config import dump_config
from experiments.files import write_text

RUNS = Path("runs")


@dataclass(frozen=True)
class RunFolder:
    path: Path
    resumed_by: Path | None = None
    """For a Blend's member: the Blend's last.ckpt."""

    @classmethod
    def choose(cls, given: str | Path | None, label: str) -> "RunFolder":
        """The given folder, or the name of a new one. Nothing is created yet."""
        if given is not None:
            if Path(given).is_file():
                raise InputError(f"{given} is a file. Give --trainer.default_root_dir a folder.")
            return cls(Path(given))
        return cls.numbered(RUNS / f"{datetime.now():%Y%m%d-%H%M%S}-{label}")

    @classmethod
    def numbered(cls, path: Path) -> "RunFolder":
        """This path, or the first free one with a number after it."""
        paths = (path if number == 1 else path.with_name(f"{path.name}-{number}") for number in count(1))
        return cls(next(each for each in paths if not each.exists()))

    @property
    def best(self) -> Path:
        return self.path / "checkpoints" / "best.ckpt"

    @property
    def last(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def final(self) -> Path:
        return self.path / "checkpoints" / "final.ckpt"

    @property
    def for_daily_use(self) -> Path:
        return self.final if self.final.exists() else self.best

    @property
    def members(self) -> Path:
        """A Blend's members, while they are trained."""
        return self.path / ".members"

    def member(self, number: int) -> "RunFolder":
        return RunFolder(self.members / str(number + 1), self.last)

    @property
    def holds_a_member(self) -> bool:
        return self.member(0).best.exists()

    @property
    def holds_a_model(self) -> bool:
        return self.best.exists() or self.last.exists()

    @property
    def finished(self) -> bool:
        return (self.path / "metrics.json").exists()

    @property
    def metrics(self) -> dict[str, Any]:
        return json.loads((self.path / "metrics.json").read_text(encoding="utf-8"))

    def refuse_if_used(self, flag: str = "--trainer.default_root_dir") -> None:
        if self.holds_a_model or self.finished:
            resume = "" if self.finished else f"It did not finish, and --ckpt_path {self.last} resumes it. "
            raise InputError(f"{self.path} already holds a run. {resume}Delete it, or choose another {flag}.")

    def write_config(self, config: dict[str, Any]) -> None:
        write_text(self.path / "config.yaml", dump_config(config))
