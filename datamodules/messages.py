"""Progress and notes. They go to the logger `metercast`, which is silent until it is given a handler."""

import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

FLAG = re.compile(r"`metercast [^`]*`|(?<![\w'-])--(?:data\.|model\.)?([a-z_]+(?:\.[a-z_]+)?)")
"""A flag with its name as the group, or a whole command, which stays as it is."""
PYTHON_NAMES = {"path": "`data`", "trainer.default_root_dir": "`folder`", "ckpt_path": "the path"}

log = logging.getLogger("metercast")
log.addHandler(logging.NullHandler())


class TerminalHandler(logging.Handler):
    """Writes to whatever `sys.stderr` is at that moment, so that a run's messages can be redirected."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "note: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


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
