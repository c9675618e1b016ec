"""A model's arguments: their defaults, their plain form, and checks of their range."""

import inspect
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting, Text

VARIADIC = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)


def default_arguments(model: type) -> dict[str, object]:
    """Return a model's own arguments and those that it hands to its bases. They are its --model.* flags."""
    defaults: dict[str, object] = {}
    for base in model.__mro__[: model.__mro__.index(LightningModule)]:
        if "__init__" in vars(base):
            _, *arguments = inspect.signature(vars(base)["__init__"]).parameters.values()
            named = [argument for argument in arguments if argument.kind not in VARIADIC]
            defaults = {argument.name: argument.default for argument in named} | defaults
            if all(argument.kind is not argument.VAR_KEYWORD for argument in arguments):
                break
    return defaults


def changed_arguments(model: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that are not at their default, which a subclass may already pass to its base."""
    defaults = plain_arguments(default_arguments(model))
    plain = plain_arguments(arguments)
    unchanged = {name for name in plain.keys() & defaults.keys() if plain[name] == defaults[name]}
    return {name: value for name, value in arguments.items() if name not in unchanged}


def plain_arguments(arguments: Mapping[str, object]) -> dict[str, Any]:
    """Return the arguments that a file can hold: numbers, text, and lists and dictionaries of them."""

    def scalar(value: object) -> object:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        return os.fspath(value)  # type: ignore[call-overload]  # A TypeError for all but a path.

    plain = {}
    for name, value in arguments.items():
        with suppress(TypeError):
            plain[name] = json.loads(json.dumps(value, default=scalar))
    return plain


def require(condition: bool, setting: str, wanted: Text) -> None:
    """Refuse a model's argument that is out of range."""
    if not condition:
        raise InputError(Message.of(Setting(f"model.{setting}"), " must be ", wanted, "."))


def require_sizes(**sizes: int) -> None:
    for setting, size in sizes.items():
        require(size >= 1, setting, "1 or more")


def require_rates(**rates: float) -> None:
    for setting, rate in rates.items():
        require(0 <= rate < 1, setting, "0 or more, and below 1")
