"""A model's arguments: their defaults, their plain form, and checks of their range."""

import inspect
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule

from datamodules.errors import InputError


def default_arguments(model: type) -> dict[str, object]:
    """Return a model's own arguments and those that it hands to its bases. They are its --model.* flags."""
    defaults: dict[str, object] = {}
    for base in model.__mro__[: model.__mro__.index(LightningModule)]:
        if "__init__" in vars(base):
            _, *arguments = inspect.signature(vars(base)["__init__"]).parameters.values()
            named = {
                one.name: one.default
                for one in arguments
                if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
            }
            defaults = named | defaults
            if all(one.kind is not one.VAR_KEYWORD for one in arguments):
                break
    return defaults


def changed_arguments(model: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out those at their default, which a subclass may already be passing to its base."""
    defaults = plain_arguments(default_arguments(model))
    plain = plain_arguments(arguments)
    return {
        name: value for name, value in arguments.items() if plain.get(name, ...) != defaults.get(name, ())
    }


def plain_arguments(arguments: Mapping[str, object]) -> dict[str, Any]:
    """Return those that are numbers, text, or lists and dictionaries of them, which a file can hold."""

    def scalar(value: object) -> object:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        return os.fspath(value)  # type: ignore[call-overload]  # A TypeError for all but a path.

    plain = {}
    for name, value in arguments.items():
        with suppress(TypeError):
            plain[name] = json.loads(json.dumps(value, default=scalar))
    return plain


def require(condition: bool, setting: str, wanted: str) -> None:
    """Refuse a model's argument that is out of range."""
    if not condition:
        raise InputError(f"--model.{setting} must be {wanted}.")


def require_sizes(**sizes: int) -> None:
    for setting, size in sizes.items():
        require(size >= 1, setting, "1 or more")


def require_rates(**rates: float) -> None:
    for setting, rate in rates.items():
        require(0 <= rate < 1, setting, "0 or more, and below 1")
