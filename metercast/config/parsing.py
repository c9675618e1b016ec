"""A jsonargparse parser whose errors are one line."""

import argparse
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from metercast.config.layers import HELP_FLAGS, TEXT_KEYS, Layer
from metercast.config.usage import describe_command
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.limits import check_nesting, check_whole_numbers
from metercast.datamodules.settings import SETTINGS, DataSettings, Trait, describe_type
from metercast.lightning_modules import private_api


class HelpFormatter(DefaultHelpFormatter, argparse.RawDescriptionHelpFormatter):
    """A formatter that keeps the line breaks of a command's example."""


class ShortErrors(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{' '.join(message.splitlines()[0].split()).rstrip(':.')}. See --help.")

    def parse_args(self, args: Sequence[str], **options: Any) -> Namespace:  # type: ignore[override]
        """jsonargparse loads every value as YAML, with a loader that crashes on deep nesting."""
        for argument in args:
            flag, has_value, value = argument.partition("=")
            check_nesting([argument, value], flag if has_value and flag.startswith("-") else "An argument")
        return super().parse_args(list(args), **options)

    @cached_property
    def defaults(self) -> Namespace:
        return self.get_defaults()

    def add_text(self, *flags: str, help: str) -> None:
        """Add a flag that takes text and may be left out."""
        self.add_argument(*flags, type=str | None, help=help)

    def add_data_arguments(self) -> None:
        """List the --data.* flags in the help. DataSettings itself converts their values."""
        group, defaults = self.add_argument_group("The data"), DataSettings()
        for name, entry in SETTINGS.items():
            hidden = Trait.STORED in entry.metadata["traits"]
            default, purpose = (
                getattr(defaults, name),
                argparse.SUPPRESS if hidden else entry.metadata["help"],
            )
            group.add_argument(f"--data.{name}", type=entry.type, default=default, help=purpose)

    def parse_layer(self, layer: Layer, rest: Sequence[str], ignored: Sequence[str] = ()) -> Namespace:
        """Check and convert the settings. Keys that start with one of `ignored` belong to other commands."""
        flags, config = private_api.flags_of(self), self.defaults.clone()
        ignored_sections = tuple(name for name in ignored if name.endswith("."))
        for key, value in layer.values.items():
            if key.removesuffix("+") not in flags:
                if key not in ignored and not key.startswith(ignored_sections):
                    raise InputError(_unknown(key, list(flags), layer.model))
            elif not key.startswith("data."):
                config[key] = self._converted(key, value)
        args = ["--help" if argument in HELP_FLAGS else argument for argument in rest]
        return self.parse_args(args, namespace=config, defaults=False)

    def _converted(self, key: str, value: Any) -> Any:
        check_nesting(value, f"--{key}")
        try:
            converted = self.parse_object({key: value}, defaults=False)[key]
        except InputError:
            if re.fullmatch(r"-?\d+\.0", str(value)):  # W&B's quantised distributions give 64.0.
                return self._converted(key, int(float(value)))
            hint = private_api.type_hint_of(private_api.flags_of(self)[key])
            wanted = "" if "lightning" in str(hint) and "Literal" not in str(hint) else describe_type(hint)
            remedy = f": it takes {wanted}." if wanted else ". See --help."
            raise InputError(f"--{key} cannot be {value!r}{remedy}") from None
        if key != "seed_everything":  # A seed is only hashed.
            check_whole_numbers(converted, f"--{key}")
        return value if key in TEXT_KEYS else converted


def parser_settings(command: str, remark: str = "") -> dict[str, Any]:
    return {
        "prog": f"metercast {command}",
        "usage": "%(prog)s [--FLAG VALUE ...]",
        "description": f"{describe_command(command)}\n\n{remark}".strip(),
        "formatter_class": HelpFormatter,
        "allow_abbrev": False,
        "print_config": None,
    }


def command_parser(command: str, remark: str = "") -> ShortErrors:
    return ShortErrors(**parser_settings(command, remark))


def _unknown(key: str, known: list[str], model: str | None) -> str:
    section = key.partition(".")[0]
    elsewhere = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    siblings = [name for name in known if name.startswith(f"{section}.")] if "." in key else []
    if elsewhere:
        remedy = f"Did you mean --{elsewhere[0]}?"
    elif siblings:
        remedy = suggest(key.partition(".")[2], (name.partition(".")[2] for name in siblings))
    else:
        remedy = suggest(key, (name for name in known if "." not in name))
    owner = f"{model} has" if section == "model" and model else "There is"
    return f"{owner} no setting --{key}. {remedy}"
