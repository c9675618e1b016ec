"""The process that runs a grid's cells, so that one that crashes or overruns takes only itself down."""

import multiprocessing
from contextlib import closing, suppress
from multiprocessing.connection import Connection

from torch.multiprocessing.spawn import ProcessContext

from metercast.config.layers import Layer
from metercast.config.lightning_cli import resolve
from metercast.datamodules.loading.steps import RememberingReader
from metercast.storage.run_folder import RunFolder
from metercast.training.fitting import RunContext, describe_failure, fit_subrun
from metercast.training.processes import spawn, stop

SECONDS_TO_SAVE = 20


class CellWorker:
    """A process that lives from cell to cell, as starting one and reading the data take seconds."""

    def __init__(self, group: str) -> None:
        self._group = group
        self._child: ProcessContext | None = None

    def run(self, layer: Layer, folder: RunFolder, most_seconds: float | None) -> str | None:
        """Run a cell, and return why it failed, if it did."""
        if not self._child:
            self._pipe, other_end = multiprocessing.get_context("spawn").Pipe()
            self._child = spawn(1, _serve, other_end, self._group)
            other_end.close()
        (process,) = self._child.processes
        try:
            self._pipe.send((layer, folder))
            if self._pipe.poll(most_seconds):
                return self._pipe.recv()
        except (EOFError, OSError):
            self.close()
            return f"Its process ended with code {process.exitcode}, perhaps for lack of memory."
        self.close()
        remedy = "Raise --budget, or --data.stride."
        return f"It was stopped after {most_seconds:.0f} s, far over its budget. {remedy}"

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with closing(self._pipe):
                stop(child, SECONDS_TO_SAVE)


def _serve(_: int, pipe: Connection, group: str) -> None:
    context = RunContext(read=RememberingReader(), wandb_group=group)
    with suppress(EOFError):
        while True:
            layer, folder = pipe.recv()
            try:
                fit_subrun(resolve("fit", layer), folder, context)
            except Exception as error:
                pipe.send(describe_failure(error))
            else:
                pipe.send(None)
