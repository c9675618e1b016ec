"""RunConfig: what flags, YAML files and Python arguments all become. Importing it loads no torch."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import Field, dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

from metercast.datamodules.settings import DataSettings, absolute

if TYPE_CHECKING:
    from metercast.lightning_modules.checkpoints import Checkpoint, StoredConfig
    from metercast.lightning_modules.forecaster import Forecaster

TrainerArguments: TypeAlias = Mapping[str, Any]
"""Keyword arguments of Lightning's Trainer, as far as the user gave them."""
WandbMode = Literal["offline", "online"]
Point = Literal["median", "mean"]
MODEL_COMMANDS = "fit validate test predict explain serve export"
PLUGIN_HELP = "A Python file or module with your own models."


def option(commands: str, purpose: str, default: Any = None) -> Any:
    """Declare a field that these commands take as a flag of the same name."""
    return field(default=default, metadata={"commands": commands.split(), "help": purpose})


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
    """The checked settings of one command."""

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
    ckpt_path: str | None = option(
        MODEL_COMMANDS, "A checkpoint, if not the pretrained weights; for fit, a last.ckpt to resume."
    )
    init_from: str | None = option("fit", "A checkpoint to fine-tune, or pretrained.")
    refit: bool = option("fit", "Then train again on all the data, for daily use.", False)
    refit_every: str | None = option("test", "Train again at this interval, such as 30d.")
    output: str | None = option("validate test predict explain export", "The file or folder to write.")
    series: str | None = option("explain", "The meter or the group to explain.")
    origin: str | None = option(
        "predict explain export", "The first time to forecast, if not the data's end."
    )
    day: str | None = option("predict explain", "The local day to forecast: a date, today or tomorrow.")
    max_age: str | None = option("predict", "Refuse readings that end longer ago, such as 36h.")
    archive: str | None = option("predict explain serve", "The folder of the issued forecasts.")
    adapt: bool = option("predict", "false keeps the intervals from following the archive.", True)
    what_if: str | None = option("predict", "Change a covariate, as in temperature+5.")
    daily: bool = option("predict", "Also write each day's energy and peak.", False)
    monthly: bool = option("predict", "Also write each month's energy and peak, and the whole's.", False)
    limit: float | None = option("predict", "Also give the chance of exceeding this power.")
    plot: str | None = option("predict", "Draw the forecast in a .png, .svg or .pdf file.")
    point: Point = option("validate test predict", "median, or mean for forecasts that add up.", "median")
    strict: bool = option("predict", "Exit with 1 unless every meter is ok.", False)
    host: str = option(
        "serve", "The address to listen on. Any but loopback needs METERCAST_TOKEN.", "127.0.0.1"
    )
    port: int = option("serve", "The port to listen on: 8000 by default, and a free one with 0.", 8000)
    max_upload_mb: int = option("serve", "Refuse larger requests: 64 by default.", 64)
    max_requests: int = option("serve", "Refuse more forecasts than this at once: 32 by default.", 32)
    allow_weather: bool = option("serve", "Let requests name a place, whose weather is then fetched.", False)
    report: bool = option("fit validate test", "false skips report.html and the energy estimate.", True)
    wandb: WandbMode | None = option("fit validate test", "Also log to W&B: offline or online.")
    print_config: bool = option(MODEL_COMMANDS, "Print the settings and exit.", False)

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


OPTIONS = {entry.name: entry for entry in fields(RunConfig) if entry.metadata}
SWITCHES = ("print_config", "strict", "daily", "monthly", "allow_weather")
"""The options that take no value."""


def options_of(command: str) -> list["Field[Any]"]:
    return [entry for entry in OPTIONS.values() if command in entry.metadata["commands"]]
