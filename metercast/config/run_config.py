"""RunConfig: what flags, YAML files and Python arguments all become. Importing it loads no torch."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from metercast.config.options import Point, WandbMode
from metercast.datamodules.settings import DataSettings, absolute

if TYPE_CHECKING:
    from metercast.lightning_modules.checkpoints import Checkpoint, StoredConfig
    from metercast.lightning_modules.forecaster import Forecaster

TrainerArguments: TypeAlias = Mapping[str, Any]
"""Keyword arguments of Lightning's Trainer, as far as the user gave them."""


@dataclass(frozen=True)
class ModelConfig:
    kind: "type[Forecaster]"
    arguments: Mapping[str, Any]
    plain_arguments: Mapping[str, Any]
    """All arguments with their defaults, as a file holds them."""

    @property
    def name(self) -> str:
        return self.kind.__name__

    def build(self) -> "Forecaster":
        return self.kind(**deepcopy(self.arguments))


@dataclass(frozen=True)
class RunConfig:
    """The checked settings of a model, its data and its Trainer, and what a run records of them."""

    seed: int
    data: DataSettings
    model: ModelConfig
    trainer: TrainerArguments
    plain_trainer: TrainerArguments
    """The Trainer's arguments as a file holds them."""
    folder: Path | None = None
    plugins: tuple[str, ...] = ()
    config_files: tuple[str, ...] = ()
    checkpoint: "Checkpoint | None" = None
    """The checkpoint that `ckpt_path` names."""
    source: "Checkpoint | None" = None
    """The checkpoint that `init_from` names, unless an interrupted fine-tuning is resumed."""
    ckpt_path: str | None = None
    init_from: str | None = None
    refit: bool = False
    refit_every: str | None = None
    point: Point = "median"
    report: bool = True
    wandb: WandbMode | None = None
    wandb_upload: bool = False

    @property
    def input_files(self) -> list[str]:
        """What no output may overwrite: all that the command reads, and what its checkpoint was made from."""
        files = [*self.data.files, *self.config_files, self.ckpt_path, self.init_from]
        files += map(self.model.arguments.get, self.model.kind.file_arguments)
        plugins = list(self.plugins)
        for checkpoint in filter(None, (self.checkpoint, self.source)):
            files += [*checkpoint.trained_on.settings.files, checkpoint.config.get("init_from")]
            plugins += checkpoint.config.get("plugin", ())
        # The other plugins are modules.
        return [*filter(None, files), *(plugin for plugin in plugins if Path(plugin).is_absolute())]

    def to_plain(self) -> "StoredConfig":
        """Return what describes the run, for config.yaml and its checkpoints."""
        plain: StoredConfig = {
            "seed_everything": self.seed,
            "data": self.data.to_plain(),
            "model": {"class_path": self.model.name, "init_args": dict(self.model.plain_arguments)},
            "trainer": dict(self.plain_trainer),
        }
        if self.plugins:
            plain["plugin"] = list(self.plugins)
        if self.refit:
            plain["refit"] = True
        if self.init_from:
            plain["init_from"] = absolute(self.init_from)
        return plain

    def completed(self, data: DataSettings, trainer: TrainerArguments | None = None) -> Self:
        """Return the config with the settings that were chosen from the data, and with absolute paths."""
        added, data = trainer or {}, data.with_absolute_paths()
        trainer, plain = {**self.trainer, **added}, {**self.plain_trainer, **added}
        return replace(self, data=data, trainer=trainer, plain_trainer=plain)
