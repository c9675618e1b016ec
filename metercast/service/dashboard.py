"""An archive's Review for the pages. It follows from the files alone, so all copies of the service agree."""

import threading
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress

from metercast.datamodules.addresses import is_database
from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.cache import fingerprint
from metercast.monitoring.monitor import review
from metercast.service.archive_pages import ArchivePages
from metercast.storage.archive import Archive

SECONDS_BETWEEN_LOOKS = 60
SECONDS_BETWEEN_QUERIES = 900
"""A database does not tell when its readings have changed, so it is read again after this time."""


class Dashboard:
    def __init__(self, archive: Archive, given: Mapping[str, object]) -> None:
        """`given` are the settings by which the actuals are read."""
        self.archive, self.given = archive, given
        self._latest: tuple[object, ArchivePages] | None = None
        self._scoring = threading.Lock()

    @property
    def pages(self) -> ArchivePages:
        """The archive's pages. It is scored again only when it or the actuals have changed."""
        with self._scoring:
            path = str(self.given["path"])
            actuals = time.time() // SECONDS_BETWEEN_QUERIES if is_database(path) else fingerprint(path)
            state = (self.archive.names(), actuals)
            if not self._latest or self._latest[0] != state:
                self._latest = None  # A large fleet's scores need not be in memory twice.
                self._latest = (state, ArchivePages(self.archive, review(self.archive, self.given)))
            return self._latest[1]

    @asynccontextmanager
    async def scoring_ahead(self, _: object) -> AsyncIterator[None]:
        """While the service runs, score new files before anybody asks. A large fleet takes a while."""
        stop = threading.Event()

        def keep_scoring() -> None:
            while not stop.is_set():
                with suppress(InputError, OSError):  # The next visitor is told.
                    self.pages.overview()
                stop.wait(SECONDS_BETWEEN_LOOKS)

        threading.Thread(target=keep_scoring, name="scoring").start()
        try:
            yield
        finally:
            stop.set()
