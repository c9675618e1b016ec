"""Check a command's settings against its flags, and describe those flags for --help. It loads no torch."""

import argparse
import textwrap
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NoReturn, TypeVar

from jsonargparse import ArgumentParser, Namespace

from metercast.config.flags import HELP_KEYS
from metercast.config.layers import Layer
from metercast.config.options import FitOptions, ModelOptions, Options, RunOptions
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.limits import check_nesting, check_whole_numbers
from metercast.datamodules.messages import Message
from metercast.datamodules.parsing import parse_value, setting_of
from metercast.datamodules.settings import SETTINGS, DataSettings, Trait, settings_with
from metercast.lightning_modules import private_api

AnyOptions = TypeVar("AnyOptions", bound=Options)
HELP_WIDTH, FLAG_WIDTH = 104, 24
COMMON_FLAGS_OF_FIT = {
    "model": "One that `metercast models` lists. With --help, its settings.",
    "model.quantiles": "Also forecast these, such as '[0.1,0.9]'.",
    "seed_everything": "The seed, or true to draw one.",
    "trainer.max_steps": "Replaces the model's own budget.",
}


class Parser(ArgumentParser):
    """A jsonargparse parser that takes a Layer, and whose errors are one line."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{' '.join(message.splitlines()[0].split()).rstrip(':.')}. Correct that setting.")

    @cached_property
    def defaults(self) -> Namespace:
        return self.get_defaults()

    def add_options(self, kind: type[Options]) -> None:
        """Add a command's own flags, and the --data.* flags if it takes them."""
        self.options_class = kind
        for name, entry in kind.flags().items():
            if name in private_api.flags_of(self):  # LightningCLI has added --config.
                private_api.flags_of(self)[name].help = entry.metadata["help"]
            else:
                self.add_argument(
                    f"--{name}", type=entry.type, default=entry.default, help=entry.metadata["help"]
                )
        defaults = DataSettings()
        for name, entry in SETTINGS.items() if kind.takes_data else ():
            purpose = argparse.SUPPRESS if name in settings_with(Trait.STORED) else entry.metadata["help"]
            self.add_argument(
                f"--data.{name}", type=entry.type, default=getattr(defaults, name), help=purpose
            )

    def parse_layer(self, layer: Layer, is_ignored: Callable[[str], bool] = lambda _: False) -> Namespace:
        """Return the settings in their types, but for the data's, which DataSettings takes as they are."""
        flags, config = private_api.flags_of(self), self.defaults.clone()
        if layer.values.keys() & set(HELP_KEYS):
            print(self.describe())
            raise SystemExit(0)
        texts = {}
        for key, value in layer.values.items():
            if key.removesuffix("+") not in flags or key == "config":
                if not is_ignored(key):
                    raise InputError(_describe_unknown(key, list(flags), layer.model))
            elif not key.startswith("data."):
                hint = private_api.type_hint_of(flags[key.removesuffix("+")])
                config[key] = parse_value(key, hint, value)
                if key != "seed_everything":  # A seed is only hashed.
                    check_whole_numbers(config[key], setting_of(key))
                if isinstance(config[key], str):
                    texts[key] = config[key]
        for flag in layer.class_flags:
            check_nesting(flag.partition("=")[2], flag.partition("=")[0])
        parsed = self.parse_args(list(layer.class_flags), namespace=config, defaults=False)
        for key, text in texts.items():
            parsed[key] = text  # jsonargparse has read it as YAML again, in which #1 is a comment.
        return parsed

    def options_from(self, parsed: Namespace, layer: Layer) -> Any:
        values = {name: parsed[name] for name in self.options_class.flags() if name != "config"}
        return self.options_class(config=list(layer.files), **values)

    def describe(self, hidden: Iterable[str] = ()) -> str:
        """Return the command's --help: a summary, an example, and a line or two for each flag."""
        kind, flags = self.options_class, private_api.flags_of(self)
        # jsonargparse gives each section a flag for a file, which --config covers.
        hidden = {"help", *hidden} | {key.partition(".")[0] for key in flags if "." in key} - {"model"}
        lines = [f"usage: metercast {kind.command} [--FLAG VALUE ...]", "", kind.summary, "", "example:"]
        lines += [f"  metercast {kind.command} {kind.example}", "", "flags:"]
        wrapper = textwrap.TextWrapper(HELP_WIDTH, subsequent_indent=" " * (FLAG_WIDTH + 5))
        for key, flag in flags.items():
            if flag.help != argparse.SUPPRESS and key not in hidden:
                purpose = " ".join((flag.help or "").replace("%%", "%").split())
                has_default = not (
                    flag.default is None or flag.default is False or flag.default == argparse.SUPPRESS
                )
                default = f" Default: {str(flag.default).replace('True', 'true')}." if has_default else ""
                lines.append(wrapper.fill(f"  --{key:<{FLAG_WIDTH}} {purpose}{default}"))
        return "\n".join(lines)


def command_parser(kind: type[Options]) -> Parser:
    parser = Parser(allow_abbrev=False, print_config=None)
    parser.add_options(kind)
    return parser


def parse_options(kind: type[AnyOptions], layer: Layer) -> AnyOptions:
    """Return the options of a command that runs no model. It may be given a run's config, for its data."""

    def is_of_a_run(key: str) -> bool:
        return key.startswith(("model.", "trainer.")) or key in (*FitOptions.flags(), "seed_everything")

    parser = command_parser(kind)
    parsed = parser.parse_layer(layer, lambda key: kind.takes_data and is_of_a_run(key))
    options: AnyOptions = parser.options_from(parsed, layer)
    return options


def short_help(kind: type[Options], args: Sequence[str]) -> str | None:
    """Return the common flags of a command that runs a model, if no more is asked for than that."""
    given = {argument.partition("=")[0] for argument in args}
    if (
        not issubclass(kind, ModelOptions)
        or not given & {"-h", "--help"}
        or given & {"--model", "--help_all"}
    ):
        return None
    parser, is_fit = command_parser(kind), kind is FitOptions
    for key, purpose in COMMON_FLAGS_OF_FIT.items() if is_fit else ():
        parser.add_argument(f"--{key}", help=purpose)
    if issubclass(kind, RunOptions):
        parser.add_argument(
            "--trainer.default_root_dir", help="The run folder. A new one under runs/ by default."
        )
    parser.add_argument("--help_all", help="List every --data.*, --model.* and --trainer.* flag.")
    common = settings_with(Trait.DAILY | Trait.COMMON if is_fit else Trait.DAILY)
    return parser.describe(hidden=(f"data.{name}" for name in SETTINGS if name not in common))


def _describe_unknown(key: str, known: list[str], model: str | None) -> Message:
    section, _, name = key.rpartition(".")
    if elsewhere := [other for other in known if other.rpartition(".")[2] == name and other != key]:
        remedy = Message("Did you mean {setting}?", setting=setting_of(elsewhere[0]))
    else:
        siblings = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == section]
        remedy = Message.of(suggest(name, siblings or [other for other in known if "." not in other]))
    owner = f"{model} has" if section == "model" and model else "There is"
    return Message(
        "{owner} no setting {setting}. {remedy}", owner=owner, setting=setting_of(key), remedy=remedy
    )
