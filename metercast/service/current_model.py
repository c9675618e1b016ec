"""The model that is served, which follows its checkpoint's file."""

import threading
from collections.abc import Callable
from pathlib import Path

from metercast.datamodules.notes import log
from metercast.forecasting.predictor import Predictor


class CurrentModel:
    """Loads a checkpoint again when its file has changed. Until that has worked, the earlier model serves."""

    def __init__(self, load: Callable[[], Predictor], file: Path | None) -> None:
        self._load, self._file, self._loading = load, file, threading.Lock()
        self._seen = self._state()
        self._predictor = load()
        self.problem: str | None = None
        """Why the file as it is now is not the model that serves."""

    def get(self) -> Predictor:
        if self._state() != self._seen and self._loading.acquire(blocking=False):
            try:
                self._seen = self._state()  # Before reading, so that a copy under way is read again.
                self._predictor, self.problem = self._load(), None
                log.warning(f"{self._file} has changed. Now serving {self._predictor.name}.")
            except Exception as error:  # Whatever is wrong with the new file, the request has a model.
                self.problem = str(error)
                log.warning(f"{error} Still serving {self._predictor.name}.")
            finally:
                self._loading.release()
        return self._predictor

    def _state(self) -> tuple[int, ...] | None:
        try:
            stat = self._file.stat() if self._file else None
        except OSError:
            return None
        return stat and (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
