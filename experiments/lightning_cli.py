"""The LightningCLI behind fit, validate, test and predict. It turns arguments into a Job and runs nothing."""

import json
import secrets
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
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
    check_timing,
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
TEXT = str | None
OPTIONS = (
    ("ckpt_path", TEXT, None, "fit", "A last.ckpt to resume from."),
    ("ckpt_path", TEXT, None, "validate test predict export", "The checkpoint of the model."),
    ("init_from", TEXT, None, "fit", "A checkpoint to fine-tune."),
    ("refit", bool, False, "fit", "Then train again on all the data, for daily use. It needs no value."),
    ("refit_every", TEXT, None, "test", "Train again at this interval, such as 30d, on all known by then."),
    ("output", TEXT, None, "validate test", "A .csv or .parquet file for every forecast."),
    ("output", TEXT, None, "predict", "The .csv or .parquet file for the forecast."),
    ("output", TEXT, None, "export", "The .onnx file. Its description and an example go beside it."),
    ("origin", TEXT, None, "predict export", "The first time to forecast, if not the data's end."),
    ("day", TEXT, None, "predict", "The local day to forecast: a date, today or tomorrow."),
    ("max_age", TEXT, None, "predict", "Refuse data whose last reading is older than this, such as 36h."),
    ("plot", TEXT, None, "predict", "Draw the forecast in a .png, .svg or .pdf file."),
    (
        "report",
        bool,
        True,
        "fit validate test",
        "false saves the seconds of report.html and the energy estimate.",
    ),
    ("wandb", Literal["offline", "online"] | None, None, "fit validate test", "Also log to W&B."),
    ("plugin", TEXT, None, "fit validate test predict export", PLUGIN_HELP),
)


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
    new_model: Callable[[], Forecaster]
    source: Checkpoint | None = None
    """The model to fine-tune."""

    @property
    def model_name(self) -> str:
        return type(self.model).__name__

    def with_source(self) -> "Job":
        """A resumed fine-tuning has not read the model that it started from."""
        if self.source or "init_from" not in self.config:
            return self
        return replace(self, source=read_checkpoint(Path(self.config["init_from"]), "--init_from"))

    def cutting(self) -> Cutting:
        return Cutting(self.config["seed_everything"], self.model.reach)


class Parser(ShortErrors, LightningArgumentParser):
    pass


class CommandLine(LightningCLI):
    _parsers: ClassVar[dict[tuple[object, ...], LightningArgumentParser]] = {}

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
        for name, kind, default, commands, purpose in OPTIONS:
            if self.command in commands.split():
                parser.add_argument(f"--{name}", type=kind, default=default, help=purpose)
        parser.add_argument("--print_config", action="store_true", help="Print the settings and exit.")
        if self.command == "predict":
            parser.add_argument("--strict", action="store_true", help="Exit with 1 unless every meter is ok.")
        parser.add_class_arguments(DataSettings, "data")
        parser.add_class_arguments(self._model_class, "model")
        for action in parser._actions:
            if action.dest == "model":
                action.metavar = "NAME"
                action.help = f"One of {list_names(self._known)}. Give it with --help to see its settings."
        parser.add_class_arguments(Trainer, "trainer", instantiate=False)

    def parse_arguments(self, parser: LightningArgumentParser, args: object) -> None:
        assert isinstance(parser, Parser)
        self.config = parser.parse_layer(
            self._layer, self._rest, ignored=["wandb", "init_from", "refit", "report"]
        )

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
        model = self.config_init.model
        return Job(
            config,
            self.config_init.data,
            model,
            trainer,
            self.config,
            checkpoint,
            partial(deepcopy, deepcopy(model)),
        )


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
        check_timing(layer, given, fixed=command == "fit")
        if command != "fit":
            combine_sources(layer, given)
            if checkpoint.preparation.stated_unit in (None, checkpoint.preparation.unit):
                layer.take(
                    ["data.unit"]
                )  # It labelled the training file, and must not overrule a new header.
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
    if command == "fit" and job.options.refit:
        job.config["refit"] = True
    if command == "fit" and job.options.init_from:
        job.config["init_from"] = absolute(job.options.init_from)
    return job
