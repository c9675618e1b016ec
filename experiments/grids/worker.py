"""The process that runs a grid's cells, so that one that crashes or overruns takes only itself down."""

import multiprocessing
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from datamodules.opening import RememberingReader
from experiments.config import Layer
from experiments.fitting import Occasion
from experiments.lightning_cli import make_job
from experiments.members import describe_failure, fit_member
from experiments.run_folder import RunFolder
from experiments.signals import exiting_on_sigterm
from experiments.trainers import quiet_lightning

SECONDS_TO_SAVE = 20


class Worker:
    """It lives from cell to cell, as starting one and reading the data take seconds."""

    def __init__(self, rest: Sequence[str], group: str) -> None:
        self._rest, self._group = rest, group
        self._process: BaseProcess | None = None

    def run(self, layer: Layer, folder: RunFolder, most_seconds: float | None) -> str | None:
        """Why it failed, if it did."""
        if not self._process:
            context = multiprocessing.get_context("spawn")
            self._line, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, self._rest, self._group))
            self._process.start()
            theirs.close()
        process = self._process
        try:
            self._line.send((layer, folder))
            if self._line.poll(most_seconds):
                return self._line.recv()
        except (EOFError, OSError):
            self.close()
            return f"Its process ended with code {process.exitcode}, perhaps for lack of memory."
        self.close()
        return (
            f"It was stopped after {most_seconds:.0f} s, far over its budget. Raise --budget, or "
            "--data.stride."
        )

    def close(self) -> None:
        if process := self._process:
            self._process = None
            try:
                process.terminate()
                process.join(SECONDS_TO_SAVE)
            finally:
                process.kill()
                process.join()
                self._line.close()


def _serve(line: Connection, rest: Sequence[str], group: str) -> None:
    threading.Thread(target=_end_with_the_grid, daemon=True).start()
    occasion = Occasion(read=RememberingReader(), group=group)
    with suppress(KeyboardInterrupt, EOFError), exiting_on_sigterm(), quiet_lightning():
        while True:
            layer, folder = line.recv()
            try:
                fit_member(make_job("fit", layer, rest), folder, occasion)
            except Exception as error:
                line.send(describe_failure(error))
            else:
                line.send(None)


def _end_with_the_grid() -> None:
    """A grid that is killed and started again must not meet its earlier worker."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
