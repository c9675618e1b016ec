"""The LightningCLI that checks the --model.* and --trainer.* settings. It runs nothing."""

import argparse
import json
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, cast

from jsonargparse import Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from metercast.config.layers import Layer
from metercast.config.parsing import ShortErrors, parser_settings
from metercast.config.run_config import PLUGIN_HELP, SWITCHES, ModelConfig, RunConfig, options_of
from metercast.datamodules.errors import list_names
from metercast.datamodules.settings import DataSettings
from metercast.lightning_modules import private_api
from metercast.lightning_modules.arguments import changed_arguments
from metercast.lightning_modules.catalogue import Catalogue, find_model


class Parser(ShortErrors, LightningArgumentParser):
    pass


class CommandLine(LightningCLI):
    _parsers: ClassVar[dict[tuple[object, ...], LightningArgumentParser]] = {}
    parser: Parser

    def __init__(
        self, command: str, layer: Layer, rest: Sequence[str], known: Catalogue, ignored: Sequence[str]
    ) -> None:
        assert layer.model
        self.command, self._known = command, known
        self._layer, self._rest, self._ignored = layer, rest, ignored
        self._kind = find_model(layer.model, known)
        super().__init__(
            model_class=self._kind,
            save_config_callback=None,
            seed_everything_default=0,
            parser_kwargs=parser_settings(command),
            parser_class=Parser,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, *arguments: Any, **keywords: Any) -> None:
        """Build it once per model, as that costs more than the rest of a trial's set-up."""
        key = (self.command, self._kind, tuple(self._known))
        if key not in self._parsers:
            super().setup_parser(*arguments, **keywords)
            self._parsers[key] = self.parser
        self.parser = cast(Parser, self._parsers[key])

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for entry in options_of(self.command):
            form = (
                {"action": "store_true"}
                if entry.name in SWITCHES
                else {"type": entry.type, "default": entry.default}
            )
            parser.add_argument(f"--{entry.name}", help=entry.metadata["help"], **form)
        parser.add_argument("--plugin", type=str | None, help=PLUGIN_HELP)
        cast(Parser, parser).add_data_arguments()
        parser.add_class_arguments(self._kind, "model", instantiate=False, fail_untyped=False)
        parser.add_class_arguments(Trainer, "trainer", instantiate=False)
        flags = private_api.flags_of(parser)
        flags["trainer"].help = argparse.SUPPRESS  # jsonargparse's file for the section; --config covers it.
        if "model" in flags:
            flags["model"].metavar, flags["model"].help = "NAME", f"One of {list_names(self._known)}."

    def parse_arguments(self, parser: LightningArgumentParser, args: object) -> None:
        self.parsed = self.parser.parse_layer(self._layer, self._rest, self._ignored)
        # LightningCLI would seed the whole process, and import whatever module a checkpoint names.
        self.config = Namespace(seed_everything=False)

    def instantiate_classes(self) -> None:
        """Build only what the arguments name, such as callbacks. The model and the Trainer come later."""
        self.config_init = self.parser.instantiate(self.parsed)

    def run_config(self, data: DataSettings) -> RunConfig:
        parsed, built, seed = self.parsed, self.config_init, self.parsed.seed_everything
        plain = json.loads(self.parser.dump(parsed, format="json", skip_unset=False, skip_validation=True))
        trainer = {
            name: built.trainer[name]
            for name, value in parsed.trainer.items(branches=False, nested=False)
            if name in self._layer.section("trainer") or value != self.parser.defaults.trainer.get(name)
        }
        folder = trainer.pop("default_root_dir", None)
        arguments = changed_arguments(self._kind, vars(built.get("model") or Namespace()))
        return RunConfig(
            secrets.randbelow(2**32) if isinstance(seed, bool) else seed,
            data,
            ModelConfig(self._kind, arguments, plain.get("model") or {}),
            trainer,
            {name: plain["trainer"][name] for name in trainer},
            None if folder is None else Path(folder),
            **{entry.name: parsed[entry.name] for entry in options_of(self.command)},
        )
