"""Text for users that names settings, and how the command line and Python each spell a setting."""

import json
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from string import Formatter
from typing import TypeAlias

SECTIONS = ("data", "model", "trainer", "option", "command")
"""The first word of a template's field that names a setting, as in `{data.unit}` or `{option.origin}`."""
PLACEHOLDERS = ("FILE", "FOLDER", "DIR", "NAME")
PYTHON_NAMES = {
    "data.path": "`data`",
    "trainer.default_root_dir": "`folder`",
    "option.ckpt_path": "the path",
    "command.inspect": "`metercast.read`",
    "command.fit": "`metercast.fit`",
    "command.test": "`metercast.backtest`",
    "command.predict": "`metercast.predict`",
}


@dataclass(frozen=True)
class Setting:
    """A setting that a message names, such as `Setting("data.unit", "kW")`."""

    name: str
    value: str | tuple[str, ...] | None = None


Wording: TypeAlias = Callable[[Setting], str]
"""How one kind of user writes a setting: as a flag, as an argument, or as a field of a page."""


@dataclass(frozen=True, init=False)
class Message:
    """Sentences whose settings are kept as values, so that each reader gets them in their own terms.

    The template is a literal in the syntax of `str.format`. Users' text goes in through `values` only:

        Message("{path} has no unit. Add {data.unit:kW}, or run {command.inspect}.", path=path)

    A value may be a Setting or another Message. `+` joins a Message with plain text.
    """

    parts: tuple[str | Setting, ...]

    def __init__(self, template: str = "", /, **values: object) -> None:
        parts: list[str | Setting] = []
        for text, field, spec, _ in Formatter().parse(template):
            parts.append(text)
            if field is None:
                continue
            spec = (spec or "").format(**values)
            if "." in field and field.partition(".")[0] in SECTIONS:
                parts.append(Setting(field, spec or None))
            elif isinstance(value := values[field], Message | Setting):
                parts += Message.of(value).parts
            else:
                parts.append(format(value, spec))
        object.__setattr__(self, "parts", tuple(part for part in parts if part))

    @classmethod
    def of(cls, *pieces: "str | Setting | Message") -> "Message":
        """Join pieces as they are. Braces in their text mean nothing."""
        message = cls()
        parts = (
            part for piece in pieces for part in (piece.parts if isinstance(piece, Message) else [piece])
        )
        object.__setattr__(message, "parts", tuple(part for part in parts if part))
        return message

    @property
    def settings(self) -> tuple[Setting, ...]:
        return tuple(part for part in self.parts if isinstance(part, Setting))

    def worded(self, wording: Wording) -> str:
        return "".join(part if isinstance(part, str) else wording(part) for part in self.parts)

    def __add__(self, other: "Text") -> "Message":
        return Message.of(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message.of(other, self)

    def __bool__(self) -> bool:
        return bool(self.parts)

    def __str__(self) -> str:
        return self.worded(_wording)


Text: TypeAlias = str | Message
"""Plain text names no setting."""


def as_flag(setting: Setting) -> str:
    """Spell a setting for the command line, ready to paste into a shell."""
    section, _, name = setting.name.partition(".")
    if section == "command":
        return f"`metercast {name}`"
    flag, value = f"--{name if section == 'option' else setting.name}", setting.value
    if isinstance(value, tuple):
        is_plain = re.compile(r"-?\w[\w .()/=!+-]*(?<! )").fullmatch
        entries = (entry if is_plain(entry) else json.dumps(entry, ensure_ascii=False) for entry in value)
        value = f"[{','.join(entries)}]"
    return flag if value is None else f"{flag} {shlex.quote(value)}"


def as_argument(setting: Setting) -> str:
    """Spell a setting as the keyword argument of a Python function."""
    section, _, name = setting.name.partition(".")
    if section == "command":
        return PYTHON_NAMES.get(setting.name, as_flag(setting))
    spelled, value = PYTHON_NAMES.get(setting.name, f"`{name}`"), setting.value
    if section == "trainer" and setting.name not in PYTHON_NAMES:
        spelled = f"`{setting.name}`"
    if value is None or value in PLACEHOLDERS or not spelled.startswith("`"):
        return spelled
    if isinstance(value, tuple):
        literal = json.dumps(list(value), ensure_ascii=False)
    elif value in ("true", "false"):
        literal = value.title()
    else:
        literal = value if re.fullmatch(r"[1-9]\d*|0|\d+\.\d+|\[.*]", value) else f'"{value}"'
    return f"{spelled[:-1]}={literal}`"


_wording: Wording = as_argument


@contextmanager
def wording_as(wording: Wording) -> Iterator[None]:
    """Choose how `str` spells the settings of every Message in this process."""
    global _wording
    before, _wording = _wording, wording
    try:
        yield
    finally:
        _wording = before


def on_command_line() -> bool:
    return _wording is as_flag


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
