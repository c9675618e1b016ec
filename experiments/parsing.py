"""A jsonargparse parser whose errors are one line."""

import argparse
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from datamodules.errors import InputError, suggest
from experiments.config import TEXT_KEYS, Layer


class HelpFormatter(DefaultHelpFormatter, argparse.RawDescriptionHelpFormatter):
    """Keeps the lines of the example."""


class ShortErrors(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{' '.join(message.splitlines()[0].split()).rstrip(':.')}. See --help.")

    @cached_property
    def defaults(self) -> Namespace:
        return self.get_defaults()

    def parse_layer(self, layer: Layer, rest: Sequence[str], ignored: Sequence[str] = ()) -> Namespace:
        """Check and convert the settings. Keys that start with one of `ignored` belong to other commands."""
        known = [action.dest for action in self._actions if action.option_strings]
        for action in self._actions:
            if action.dest in ("data", "trainer"):
                action.help = argparse.SUPPRESS  # jsonargparse's files per section; --config covers them.
        config = self.defaults.clone()
        for key, value in layer.values.items():
            if key not in known:
                if key in ignored or key.startswith(tuple(name for name in ignored if name.endswith("."))):
                    continue
                raise InputError(_unknown(key, known, layer.model))
            config[key] = self._converted(key, value)
        return self.parse_args(list(rest), namespace=config, defaults=False)

    def _converted(self, key: str, value: Any) -> Any:
        try:
            converted = self.parse_object({key: value}, defaults=False)[key]
        except InputError:
            if re.fullmatch(r"-?\d+\.0", str(value)):  # W&B's quantised distributions give 64.0.
                return self._converted(key, int(float(value)))
            action = next(action for action in self._actions if action.dest == key)
            wanted = _describe_type(getattr(action, "_typehint", None))
            remedy = f": it takes {wanted}." if wanted else ". See --help."
            raise InputError(f"--{key} cannot be {value!r}{remedy}") from None
        return value if key in TEXT_KEYS else converted


def parser_settings(command: str, description: str) -> dict[str, Any]:
    return {
        "prog": f"metercast {command}",
        "usage": "%(prog)s [--FLAG VALUE ...]",
        "description": description,
        "formatter_class": HelpFormatter,
        "allow_abbrev": False,
        "print_config": None,
    }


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
    owner = model if section == "model" and model else "This command"
    return f"{owner} has no setting --{key}. {remedy}"


def _describe_type(hint: Any) -> str | None:
    text = str(hint)
    if choices := re.findall(r"Literal\[(.*?)\]", text):
        return "one of " + ", ".join(choices).replace("'", "")
    names = {
        "list": "a list such as [a,b]",
        "float": "a number",
        "int": "a whole number",
        "bool": "true or false",
    }
    if "lightning" in text:
        return None
    return " or ".join(phrase for name, phrase in names.items() if re.search(rf"\b{name}\b", text)) or None
