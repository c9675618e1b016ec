"""The LightningCLI of the commands that run a model. It parses their settings and builds the model."""

import json
import secrets
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, cast

from jsonargparse import Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from metercast.config.flags import read_arguments
from metercast.config.layers import Layer
from metercast.config.members import take_member_settings, with_member_settings
from metercast.config.memory import check_model_fits
from metercast.config.options import COMMANDS, FitOptions, ModelOptions
from metercast.config.parsing import AnyOptions, Parser
from metercast.config.run_config import ModelConfig, RunConfig
from metercast.config.stacking import stack_settings
from metercast.datamodules.errors import list_names
from metercast.lightning_modules import private_api
from metercast.lightning_modules.arguments import changed_arguments
from metercast.lightning_modules.catalogue import find_model
from metercast.lightning_modules.forecaster import Forecaster
from metercast.storage.run_folder import dump_config


class LightningParser(Parser, LightningArgumentParser):
    pass


class CommandLine(LightningCLI, Generic[AnyOptions]):
    """Turns what a user gave into `run_config` and `options`.

    The command then runs these itself, not through a subcommand of LightningCLI, because a run needs several
    Trainers and may start further processes.
    """

    _parsers: ClassVar[dict[tuple[object, ...], LightningArgumentParser]] = {}
    parser: LightningParser
    options: AnyOptions
    run_config: RunConfig

    def __init__(
        self, kind: type[AnyOptions], given: Layer, classes: Sequence[type[Forecaster]] = ()
    ) -> None:
        """`classes` are the user's models that need no plugin."""
        self._kind, self._given, self._stack = kind, given, stack_settings(kind, given, classes)
        self._model_kind = find_model(str(self._stack.layer.model), self._stack.models)
        self._member_settings = take_member_settings(self._stack.layer, self._model_kind)
        super().__init__(
            model_class=self._model_kind,
            save_config_callback=None,
            seed_everything_default=0,
            parser_kwargs={"prog": f"metercast {kind.command}", "allow_abbrev": False, "print_config": None},
            parser_class=LightningParser,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, *arguments: Any, **keywords: Any) -> None:
        """Build the parser once per model, as that costs more than the rest of a trial's set-up."""
        key = (self._kind, self._model_kind, tuple(self._stack.models))
        if key not in self._parsers:
            super().setup_parser(*arguments, **keywords)
            self._parsers[key] = self.parser
        self.parser = cast(LightningParser, self._parsers[key])

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        cast(LightningParser, parser).add_options(self._kind)
        parser.add_class_arguments(self._model_kind, "model", instantiate=False, fail_untyped=False)
        parser.add_class_arguments(Trainer, "trainer", instantiate=False)
        flags = private_api.flags_of(parser)
        if "model" in flags:
            flags["model"].help = f"One of {list_names(self._stack.models)}."

    def parse_arguments(self, parser: LightningArgumentParser, args: object) -> None:
        def is_ignored(key: str) -> bool:
            # A run's config serves every command, and a Trainer's checkpoint may list a fixed argument.
            return key in FitOptions.flags() or key not in self._given.values

        self._parsed = self.parser.parse_layer(self._stack.layer, is_ignored)
        self.options = self.parser.options_from(self._parsed, self._given)
        self.config = Namespace(seed_everything=False)  # A run seeds each of its models, not the process.

    def instantiate_classes(self) -> None:
        """Build the model, which checks its arguments, and the classes that the Trainer's arguments name."""
        parsed, stack, seed = self._parsed, self._stack, self._parsed.seed_everything
        built = self.parser.instantiate(parsed)
        plain = json.loads(self.parser.dump(parsed, format="json", skip_unset=False, skip_validation=True))
        trainer = {
            name: built.trainer[name]
            for name, value in parsed.trainer.items(branches=False, nested=False)
            if name in stack.layer.section("trainer") or value != self.parser.defaults.trainer.get(name)
        }
        folder = trainer.pop("default_root_dir", None)
        arguments = changed_arguments(self._model_kind, vars(built.get("model") or Namespace()))
        model = ModelConfig(self._model_kind, arguments, plain.get("model") or {})
        model = with_member_settings(model, self._member_settings)
        self.model = model.build()
        shared = {entry.name for entry in fields(RunConfig)} & self._kind.flags().keys()
        config = RunConfig(
            secrets.randbelow(2**32) if isinstance(seed, bool) else seed,
            stack.data_settings(keeps_timing=self.model.is_bound_to_its_timing),
            model,
            trainer,
            {name: plain["trainer"][name] for name in trainer},
            None if folder is None else Path(folder),
            **{name: getattr(self.options, name) for name in shared},
        )
        self.run_config = replace(
            config,
            plugins=stack.plugins,
            config_files=self._given.files,
            checkpoint=stack.checkpoint,
            source=stack.source,
        )

    def after_instantiate_classes(self) -> None:
        if checkpoint := self._stack.checkpoint:
            if self._stack.trains:
                checkpoint.check_quantiles(self.model.quantiles)
            if self._given.section("model"):
                check_model_fits(self.model, checkpoint.trained_on, training=False)
        if isinstance(self.options, ModelOptions) and self.options.print_config:
            print(dump_config(self.run_config.to_plain()), end="")
            raise SystemExit(0)


def parse_command(kind: type[AnyOptions], args: Sequence[str]) -> tuple[RunConfig, AnyOptions]:
    """Return what a command line asks for. With --help or --print_config, print that and exit."""
    command_line = CommandLine(kind, read_arguments(kind.command, args))
    return command_line.run_config, command_line.options


def resolve(command: str, given: Layer, classes: Sequence[type[Forecaster]] = ()) -> RunConfig:
    """Return the config for settings that come from no command line: a trial's, a cell's or Python's."""
    return CommandLine(COMMANDS[command], given, classes).run_config
