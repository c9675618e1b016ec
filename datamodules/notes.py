"""Notes: what a user is told beside a result. They go to the logger `metercast`, as progress does."""

import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from metercast.datamodules.messages import Message, Setting, Text, Wording, as_flag, wording_as

Level = Literal["note", "warning"]
CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

log = logging.getLogger("metercast")
log.addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Note:
    """Something that metercast changed, assumed or left out. Code tests its fields, never its text."""

    kind: str
    """A short name for what happened, such as `unit_converted`."""
    text: Text
    meters: tuple[str, ...] = ()
    """The meters that it concerns, if not all of them."""
    level: Level = "note"
    """A `warning` asks the user to act."""

    @property
    def message(self) -> Message:
        return Message.of(self.text)

    @property
    def settings(self) -> tuple[Setting, ...]:
        """The settings that would change it."""
        return self.message.settings

    def worded(self, wording: Wording) -> str:
        return self.message.worded(wording)

    def __str__(self) -> str:
        return str(self.message)

    def to_plain(self) -> dict[str, Any]:
        parts = [part if isinstance(part, str) else [part.name, part.value] for part in self.message.parts]
        return {"kind": self.kind, "parts": parts, "meters": list(self.meters), "level": self.level}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Note":
        def setting(name: str, value: str | list[str] | None) -> Setting:
            return Setting(name, tuple(value) if isinstance(value, list) else value)

        parts = (part if isinstance(part, str) else setting(*part) for part in plain["parts"])
        return cls(plain["kind"], Message.of(*parts), tuple(plain["meters"]), plain["level"])


def log_notes(notes: Iterable[Note]) -> None:
    for note in notes:
        log.warning(note)


def printable(text: str) -> str:
    """Escape control characters, so that a meter's name cannot steer the terminal."""
    return CONTROL_CHARACTERS.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


class TerminalHandler(logging.Handler):
    """Writes to whatever `sys.stderr` is at that moment, so that a run's messages can be redirected."""

    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.msg.level}: " if isinstance(record.msg, Note) else ""
        print(printable(label + record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def command_line(active: bool = True) -> Iterator[None]:
    """Show all messages on the terminal, and let them name flags in place of Python's arguments."""
    if not active:
        yield
        return
    before = log.handlers, log.level, log.propagate
    log.handlers, log.propagate = [TerminalHandler()], False
    log.setLevel(logging.INFO)
    try:
        with wording_as(as_flag):
            yield
    finally:
        log.handlers, level, log.propagate = before
        log.setLevel(level)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the messages of work that is repeated, and has given them once."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before
