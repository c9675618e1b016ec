"""Progress and notes. They go to the logger `metercast`, which is silent until it is given a handler."""

import json
import logging
import re
import shlex
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

FLAG = re.compile(r"`metercast [^`]*`|(?<![\w'-])--(?:data\.|model\.)?([a-z_]+(?:\.[a-z_]+)?)")
"""A flag with its name as the group, or a whole command, which stays as it is."""
PYTHON_NAMES = {"path": "`data`", "trainer.default_root_dir": "`folder`", "ckpt_path": "the path"}
WARNING = "warning: "
"""Starts a note on a guess: the data allow another reading, and the note names the flag for it."""

log = logging.getLogger("metercast")
log.addHandler(logging.NullHandler())


class TerminalHandler(logging.Handler):
    """Writes to whatever `sys.stderr` is at that moment, so that a run's messages can be redirected."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        is_note = record.levelno >= logging.WARNING and not message.startswith(WARNING)
        print("note: " * is_note + message, file=sys.stderr, flush=True)


@contextmanager
def command_line(active: bool = True) -> Iterator[None]:
    """Show all messages on the terminal, and let them name flags in place of Python's arguments."""
    before = log.handlers, log.level, log.propagate
    if active:
        log.handlers, log.propagate = [TerminalHandler()], False
        log.setLevel(logging.INFO)
    try:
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


def on_command_line() -> bool:
    return any(isinstance(handler, TerminalHandler) for handler in log.handlers)


def for_caller(message: str) -> str:
    """Return a message that was written for the command line in the terms of whoever reads it."""
    if on_command_line():
        return message
    message = message.replace(" See --help.", "").replace("`metercast inspect`", "`metercast.read`")
    return FLAG.sub(lambda flag: PYTHON_NAMES.get(flag[1], f"`{flag[1]}`") if flag[1] else flag[0], message)


def log_notes(notes: Iterable[str]) -> None:
    for note in notes:
        log.warning(for_caller(note))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def flag(name: str, value: str | Iterable[str]) -> str:
    """Return a --data.* flag with a text or a list as its value, ready to paste into a shell."""
    if not isinstance(value, str):
        is_plain = re.compile(r"-?\w[\w .()/=!+-]*(?<! )").fullmatch
        entries = (entry if is_plain(entry) else json.dumps(entry, ensure_ascii=False) for entry in value)
        value = f"[{','.join(entries)}]"
    return f"--data.{name} {shlex.quote(value)}"
