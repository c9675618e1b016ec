"""Keep control characters, as in a meter's name, out of all that a command prints."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO, cast

from metercast.datamodules.notes import command_line, printable


class PrintableStream:
    """A text stream that escapes control characters. Data that must stay exact go to its `buffer`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(printable(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def on_terminal() -> Iterator[None]:
    """Show notes and progress on stderr, name settings by their flags, and escape what is printed."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the terminal's encoding.
    with command_line(), redirect_stdout(cast(TextIO, PrintableStream(sys.stdout))):
        yield
