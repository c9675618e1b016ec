"""Progress of long work: a bar on a terminal, and an occasional line in a log."""

import logging
import sys
import time

from rich import progress
from rich.console import Console

from metercast.datamodules.notes import log

SECONDS_BETWEEN_LINES = 20


class ProgressBar:
    """Counts the steps of one piece of work."""

    def __init__(self, label: str, total: float, done: int = 0) -> None:
        self._label, self._total, self._done = label, total, done
        self._first, self._started = done, time.monotonic()
        self._last_line = self._started
        self._bar: progress.Progress | None = None
        if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
            columns = [progress.TextColumn(label), progress.BarColumn(), progress.MofNCompleteColumn()]
            columns.append(progress.TimeRemainingColumn())
            console, known_total = Console(stderr=True), total if 0 < total < float("inf") else None
            self._bar = progress.Progress(*columns, console=console, transient=True, refresh_per_second=4)
            self._task = self._bar.add_task(label, total=known_total, completed=done)
            self._bar.start()

    def advance(self, to: int | None = None) -> None:
        self._done, now = self._done + 1 if to is None else to, time.monotonic()
        if self._bar:
            self._bar.update(self._task, completed=self._done)
        elif now - self._last_line > SECONDS_BETWEEN_LINES and self._done != self._total:
            self._last_line = now
            left = (now - self._started) * (self._total - self._done) / max(1, self._done - self._first)
            duration = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
            remaining = f" of {self._total:,}, about {duration} left" if 0 <= left < float("inf") else ""
            log.info(f"{self._label}: {self._done:,}{remaining}")

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
