"""An archive's Review for the pages. It follows from the files alone, so all copies of the service agree."""

import threading
from collections.abc import Mapping

from metercast.datamodules.readers.cache import fingerprint
from metercast.monitoring.monitor import review
from metercast.service.archive_pages import ArchivePages
from metercast.storage.archive import Archive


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
            state = (self.archive.names(), fingerprint(str(self.given["path"])))
            if not self._latest or self._latest[0] != state:
                self._latest = None  # A large fleet's scores need not be in memory twice.
                self._latest = (state, ArchivePages(self.archive, review(self.archive, self.given)))
            return self._latest[1]
