"""The one parser of a setting's value, whether a flag, a YAML file or a Python argument gave it."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, get_args, get_origin

import yaml
from jsonargparse import ArgumentError, ArgumentParser

from metercast.datamodules.errors import InputError
from metercast.datamodules.limits import LARGEST_WHOLE_NUMBER, check_nesting
from metercast.datamodules.messages import Message, Setting

NULLS = ("null", "None", "~", "")
TEXT_TYPES = (str, str | None)
TEXT_LISTS = (list[str], list[str] | None)


def setting_of(key: str, value: str | None = None) -> Setting:
    """Return the Setting that a message names for a dotted key, such as `data.unit` or `origin`."""
    is_in_section = key.partition(".")[0] in ("data", "model", "trainer")
    return Setting(key if is_in_section else f"option.{key}", value)


def parse_value(key: str, hint: Any, value: Any) -> Any:
    """Return a value in the type `hint`, by jsonargparse. Text stays text, so the meter 007 is not 7."""
    check_nesting(value, setting_of(key))
    if type(None) in get_args(hint) and (value is None or (isinstance(value, str) and value in NULLS)):
        return None
    try:
        if hint in TEXT_TYPES:
            return _as_text(value)
        if hint in TEXT_LISTS:
            return [_as_text(entry) for entry in list_entries(key, value)]
        if (
            isinstance(value, float | str)
            and re.fullmatch(r"-?\d+\.0", str(value))
            and "float" not in str(hint)
        ):
            with suppress(ArgumentError):  # W&B's quantised distributions give 64.0 for a whole number.
                return _parse(hint, int(float(value)))
        parsed = _parse(hint, value)
    except (ArgumentError, TypeError):
        parsed = math.nan
    if isinstance(parsed, float) and not math.isfinite(parsed):
        wanted = describe_type(hint)
        problem = Message("{setting} cannot be {value}", setting=setting_of(key), value=repr(value))
        raise InputError(problem + (f": it takes {wanted}." if wanted else ". Check its form."))
    return parsed


def list_entries(key: str, value: Any) -> Iterable[object]:
    """Return the entries of a list, which may be written as [a,b]. Any other value is a list's only entry."""
    if not isinstance(value, str):
        return value if isinstance(value, Iterable) and not isinstance(value, Mapping) else [value]
    try:
        return yaml.load(value, yaml.BaseLoader) if value.startswith("[") else [value]  # It builds only text.
    except yaml.YAMLError:
        problem = "{setting} is not valid YAML. Check its brackets, as in [a,b]."
        raise InputError(Message(problem, setting=setting_of(key))) from None


def describe_type(hint: Any) -> str:
    """Say in words what a type accepts, or return an empty text if that has no short form."""
    if choices := re.findall(r"Literal\[(.*?)\]", str(hint)):
        return "one of " + ", ".join(choices).replace("'", "")
    whole = f"a whole number up to {LARGEST_WHOLE_NUMBER:,}"
    words = {list: "a list such as [a,b]", float: "a number", int: whole, bool: "true or false", str: "text"}
    kinds = [hint] if get_origin(hint) in (None, list) else get_args(hint)
    phrases = [words.get(get_origin(kind) or kind, "") for kind in kinds if kind is not type(None)]
    return " or ".join(phrases) if all(phrases) else ""


def _as_text(value: object) -> str:
    if value is None or isinstance(value, Mapping | list | tuple):
        raise TypeError
    return value if isinstance(value, str) else str(value)


def _parse(hint: Any, value: Any) -> Any:
    return _parser_of(hint).parse_object({"value": value}, defaults=False)["value"]


@cache
def _parser_of(hint: Any) -> ArgumentParser:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=hint)
    return parser
