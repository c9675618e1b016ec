"""The one error that is the user's to fix, and wording shared by messages."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from metercast.datamodules.messages import Message, Text

MOST_NAMED = 200
"""The most meters that a note names, so that a huge fleet does not flood the terminal."""


class InputError(Exception):
    """A mistake in a file or a setting. Its message names the cause and the remedy."""

    def __init__(self, message: Text) -> None:
        super().__init__(message)
        self.message = Message.of(message)

    def __str__(self) -> str:
        return str(self.message)


class Conflict(InputError):
    """Settings that are each in range, but do not go together. A search skips such a combination."""


@contextmanager
def naming(path: Path, draft: Path | None = None) -> Iterator[None]:
    """Name `path` in a system error that names its draft, or no file, as that of a full disk does."""
    try:
        yield
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
        raise


def list_names(names: Iterable[object], most: int | None = None) -> str:
    listed = [str(name) for name in names]
    if most is not None and len(listed) > most:
        return f"{', '.join(listed[:most])} and {len(listed) - most} more"
    return ", ".join(listed)


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the closest choice, or else lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.75):
        return f"Did you mean {by_lower_case[close[0]]}?"
    return f"Choose from: {list_names(by_lower_case.values(), 30)}."


def hide_passwords(text: str) -> str:
    """Mask the password of any database URL within the text. A Path leaves one of its two slashes."""
    text = re.sub(r"(://?[^/:@\s]*:)\S*@", r"\1***@", text)
    return re.sub(r"(?i)(password=)[^&\s']*", r"\1***", text)
