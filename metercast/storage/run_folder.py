"""The files of a run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.settings import Frame
from metercast.lightning_modules.migrations import CONFIG_VERSION
from metercast.storage.files import read_json, replacing, write_text
from metercast.storage.folders import (
    LOCK_FILE,
    FolderInUse,
    check_overwrites,
    locked,
    or_choose_another,
    starts_with,
)

RUNS = Path("runs")
PARTS = ("validation", "test")
FOLDER_FLAG = Setting("trainer.default_root_dir")
RESULTS = ("metrics.json", "per_series.csv", "errors.parquet", "report.html")
RunMetrics: TypeAlias = dict[str, Any]
"""The content of metrics.json: the scores of each of the PARTS, the cost, and further figures by part."""


@dataclass(frozen=True)
class RunFolder:
    path: Path
    resumed_by: Path | None = None
    """In the folder of a Blend's member, the Blend's last.ckpt, which resumes all members."""

    @classmethod
    def choose(cls, given: str | Path | None, label: str) -> "RunFolder":
        """Return the given folder, or a new one that is not created yet."""
        if given is not None:
            if Path(given).is_file():
                raise InputError(
                    Message("{given} is a file. Give {trainer.default_root_dir} a folder.", given=given)
                )
            return cls(Path(given))
        # The microseconds keep commands apart that start together.
        return cls.numbered(RUNS / f"{datetime.now():%Y%m%d-%H%M%S-%f}-{label}")

    @classmethod
    def numbered(cls, path: Path) -> "RunFolder":
        """Return this path, or the first free one with a number after it."""
        paths = (path if number == 1 else path.with_name(f"{path.name}-{number}") for number in count(1))
        return cls(next(free for free in paths if not free.exists()))

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    @property
    def results(self) -> list[Path]:
        return [self.path / name for name in RESULTS]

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
        """The refitted checkpoint if there is one, and else the best."""
        return self.final if self.final.exists() else self.best

    @property
    def members(self) -> Path:
        """The folder of a Blend's members, while they are trained."""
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
    def metrics(self) -> RunMetrics:
        return read_json(self.path / "metrics.json")

    def refuse_if_used(self, setting: Setting | str = FOLDER_FLAG) -> None:
        if (self.path / LOCK_FILE).exists():
            with locked(self.path, setting):
                pass
        self.refuse_earlier_run(setting)

    def refuse_earlier_run(self, setting: Setting | str = FOLDER_FLAG) -> None:
        if self.holds_a_model or self.finished:
            problem = Message.of(f"{self.path} already holds a run. ")
            if not self.finished:
                resume = "It did not finish, and {command.fit} with {option.ckpt_path:{last}} resumes it. "
                problem += Message(resume, last=self.last)
            raise FolderInUse(or_choose_another(problem + "Delete it", setting))

    def check_overwrites(self, files: Sequence[Path], inputs: Sequence[str]) -> None:
        """Refuse to write these files over an input, or in a folder that no earlier run has written."""
        has_logs = starts_with(self.config, "format_version:") and any(self.logs.glob("version_*"))
        check_overwrites(files, inputs, FOLDER_FLAG, are_ours=self.holds_a_model or has_logs)

    def write_config(self, config: Mapping[str, object]) -> None:
        write_text(self.config, dump_config(config))


def dump_config(config: Mapping[str, object]) -> str:
    return yaml.safe_dump({"format_version": CONFIG_VERSION, **config}, sort_keys=False, allow_unicode=True)


@contextmanager
def saved_inputs(run: RunFolder, settings: Mapping[str, object]) -> Iterator[dict[str, object]]:
    """Save the DataFrames among data settings under `inputs`, and name them after their files.

    They are still read from memory. A run that fails before it has a model leaves none of them.
    """
    files: list[Path] = []
    was_refused = False

    def save(value: object) -> object:
        if isinstance(value, list):
            return list(map(save, value))
        if not isinstance(value, Frame):
            return value
        files.append(_reserve(run.path.resolve() / "inputs" / f"{value}.parquet"))
        with replacing(files[-1]) as draft:
            value.cells.to_parquet(draft)
        return Frame.of(value.cells, str(files[-1]))

    try:
        yield {name: save(value) for name, value in settings.items()}
    except FolderInUse:
        was_refused = True
        raise
    finally:
        if was_refused or not run.holds_a_model:
            for file in files:
                file.unlink(missing_ok=True)
            with suppress(OSError):
                (run.path / "inputs").rmdir()
                run.path.rmdir()


def _reserve(path: Path) -> Path:
    """Create this file, or else the first with a number after its name that does not exist."""
    path.parent.mkdir(parents=True, exist_ok=True)
    stem, numbers = path.stem, count(2)
    while True:
        with suppress(FileExistsError):
            path.touch(exist_ok=False)
            return path
        path = path.with_stem(f"{stem}.{next(numbers)}")
