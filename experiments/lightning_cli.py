"""The LightningCLI behind fit, validate, test and predict. It turns arguments into a Job and runs nothing."""

import json
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

from jsonargparse import Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from datamodules.datamodule import Cutting
from datamodules.errors import InputError, list_names
from datamodules.settings import DataSettings, absolute
from experiments.checkpoints import Checkpoint, read_checkpoint
from experiments.config import Layer, dump_config, read_arguments
from experiments.parsing import ShortErrors, parser_settings
from experiments.plugins import PLUGIN_HELP, import_plugin, take_plugins
from experiments.stored_settings import (
    FIXED_BY_CHECKPOINT,
    FIXED_BY_SOURCE,
    check_quantiles,
    combine_sources,
    prepare_fine_tuning,
    stored_layer,
)
from experiments.sweep_runs import current_sweep
from experiments.terminal import say_notes
from experiments.usage import USAGES
from experiments.variants import drop_foreign_settings
from lightning_modules.catalogue import DEFAULT_MODEL, Catalogue, find_model, models
from lightning_modules.forecaster import Forecaster

SWITCHES = ("print_config", "strict")


@dataclass(frozen=True)
class Job:
    """One command's checked settings."""

    config: dict[str, Any]
    """What describes the run, as plain values: the seed, and the data, model and trainer sections."""
    data: DataSettings
    model: Forecaster
    trainer: dict[str, Any]
    """Trainer's arguments, as far as the user gave them."""
    options: Namespace
    """The command's own flags, such as `output`."""
    checkpoint: Checkpoint | None
    source: Checkpoint | None = None
    """The model to fine-tune."""

    @property
    def model_name(self) -> str:
        return type(self.model).__name__

    def cutting(self) -> Cutting:
        return Cutting(self.config["seed_everything"], self.model.reach)


class Parser(ShortErrors, LightningArgumentParser):
    pass


class CommandLine(LightningCLI):
    _parsers: ClassVar[dict[tuple[str, type, tuple[str, ...]], LightningArgumentParser]] = {}

    def __init__(self, command: str, layer: Layer, rest: Sequence[str], known: Catalogue) -> None:
        assert layer.model
        self.command, self._layer, self._rest, self._known = command, layer, rest, known
        super().__init__(
            model_class=find_model(layer.model, known),
            save_config_callback=None,
            seed_everything_default=0,
            parser_kwargs=parser_settings(command, USAGES[command].description),
            parser_class=Parser,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, *arguments: Any, **keywords: Any) -> None:
        """Once per model, as building a parser costs more than the rest of a trial's set-up."""
        key = (self.command, self._model_class, tuple(self._known))
        if key not in self._parsers:
            super().setup_parser(*arguments, **keywords)
            self._parsers[key] = self.parser
        self.parser = self._parsers[key]

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        purpose = "A last.ckpt to resume from." if self.command == "fit" else "The checkpoint of the model."
        parser.add_argument("--ckpt_path", type=str | None, help=purpose)
        if self.command == "fit":
            parser.add_argument("--init_from", type=str | None, help="A checkpoint to fine-tune.")
        parser.add_argument("--plugin", type=str | None, help=PLUGIN_HELP)
        parser.add_argument("--print_config", action="store_true", help="Print the settings and exit.")
        if self.command == "predict":
            parser.add_argument(
                "--output", type=str | None, help="The .csv or .parquet file for the forecast."
            )
            parser.add_argument(
                "--origin", type=str | None, help="The first time to forecast, if not the data's end."
            )
            parser.add_argument("--strict", action="store_true", help="Exit with 1 unless every meter is ok.")
        else:
            parser.add_argument("--wandb", type=Literal["offline", "online"] | None, help="Also log to W&B.")
        if self.command in ("validate", "test"):
            parser.add_argument(
                "--output", type=str | None, help="A .csv or .parquet file for every forecast."
            )
        parser.add_class_arguments(DataSettings, "data")
        parser.add_class_arguments(self._model_class, "model")
        for action in parser._actions:
            if action.dest == "model":
                action.metavar = "NAME"
                action.help = f"One of {list_names(self._known)}. Give it with --help to see its settings."
        parser.add_class_arguments(Trainer, "trainer", instantiate=False)

    def parse_arguments(self, parser: LightningArgumentParser, args: object) -> None:
        assert isinstance(parser, Parser)
        self.config = parser.parse_layer(self._layer, self._rest, ignored=["wandb", "init_from"])

    def _parse_ckpt_path(self) -> None:
        """The stock method imports whatever module a checkpoint names, and lets the file beat the flags."""

    def _set_seed(self) -> None:
        """Models derive their seeds from this one. `true` and `false` draw one, which is saved."""
        if isinstance(self.config.seed_everything, bool):
            self.config.seed_everything = secrets.randbelow(2**32)

    def instantiate_classes(self) -> None:
        """The DataModule and the Trainer depend on the data, so the command builds them."""
        self.config_init = self.parser.instantiate(self.config)

    def job(self, checkpoint: Checkpoint | None) -> Job:
        assert isinstance(self.parser, Parser)
        dump = self.parser.dump(self.config, format="json", skip_unset=False, skip_validation=True)
        dumped, defaults = json.loads(dump), self.parser.defaults
        given = [
            name
            for name, value in self.config.trainer.items(branches=False, nested=False)
            if name in self._layer.section("trainer") or value != defaults.trainer.get(name)
        ]
        config = {
            "seed_everything": self.config.seed_everything,
            "data": vars(self.config_init.data),
            "model": {"class_path": self._layer.model, "init_args": dumped.get("model") or {}},
            "trainer": {name: dumped["trainer"][name] for name in given if name != "default_root_dir"},
        }
        trainer = {name: self.config_init.trainer[name] for name in given}
        return Job(config, self.config_init.data, self.config_init.model, trainer, self.config, checkpoint)


def parse_job(command: str, args: Sequence[str]) -> Job | None:
    """None if --print_config was all that was asked."""
    job = make_job(command, *read_arguments(args, SWITCHES))
    if job.options.print_config:
        print(dump_config(job.config), end="")
        return None
    return job


def make_job(command: str, given: Layer, rest: Sequence[str] = ()) -> Job:
    """`rest` are the arguments that only the parser understands."""
    given = given.copy()
    wants_help = not {"-h", "--help"}.isdisjoint(rest)
    path = None if wants_help else given.values.get("ckpt_path")
    if path is None and command != "fit" and not wants_help:
        raise InputError(f"{command} needs a trained model. Add --ckpt_path RUN/checkpoints/best.ckpt.")
    checkpoint = read_checkpoint(Path(path)) if path else None
    start = given.values.get("init_from") if command == "fit" and not wants_help else None
    if checkpoint and start and absolute(start) != checkpoint.config.get("init_from"):
        raise InputError(
            "--ckpt_path resumes a run, and --init_from starts a new one. Give only one of them."
        )
    source = read_checkpoint(Path(start), "--init_from") if start and not checkpoint else None
    plugins = take_plugins(given)
    known = models([import_plugin(plugin) for plugin in plugins])
    layer = Layer()
    if checkpoint:
        layer = stored_layer(checkpoint, given, known, FIXED_BY_CHECKPOINT, with_trainer=command == "fit")
        check_quantiles(layer, given)
        if command != "fit":
            combine_sources(layer, given)
    elif source:
        layer = stored_layer(source, given, known, FIXED_BY_SOURCE, with_trainer=False)
        prepare_fine_tuning(layer, given)
    layer.stack(given)
    layer.model = layer.model or DEFAULT_MODEL
    if command == "fit" and (sweep := current_sweep()) and "model" in sweep.parameters:
        say_notes(
            f"{layer.model} has no setting --{key}, so this run ignores it."
            for key in drop_foreign_settings(layer, known)
        )
    job = replace(CommandLine(command, layer, rest, known).job(checkpoint), source=source)
    if plugins:
        job.config["plugin"] = plugins
    if command == "fit" and job.options.init_from:
        job.config["init_from"] = absolute(job.options.init_from)
    return job
