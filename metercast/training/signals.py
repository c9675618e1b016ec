"""Signal handlers that hold for a block."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


@contextmanager
def handling(handler: Callable[[int, Any], object], *numbers: int) -> Iterator[None]:
    """Handle these signals. That does nothing outside the main thread, where Python allows no handler."""
    allowed = numbers if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in allowed}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def exiting_on_sigterm() -> AbstractContextManager[None]:
    """Exit by an exception, so that drafts are removed and a search's results are written."""
    return handling(lambda number, _: sys.exit(128 + number), signal.SIGTERM)
