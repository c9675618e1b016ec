"""Pieces that lie in files, and the processes that work on them."""

import gc
import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, islice
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa
import torch

from metercast.config.plugins import import_plugin
from metercast.datamodules.errors import InputError, naming
from metercast.datamodules.messages import Message, as_flag, on_command_line, wording_as
from metercast.datamodules.notes import silenced
from metercast.datamodules.progress import ProgressBar
from metercast.fleet.local.spool import SpooledRows
from metercast.fleet.pieces import Work
from metercast.forecasting.predictor import Predictor

BYTES_PER_WORKER = 2**30
FEWEST_PIECES_PER_WORKER = 5
"""A process takes as long to start as a few pieces do."""


@dataclass(frozen=True)
class Stored:
    """A value in a file of this run's own."""

    path: Path

    def load(self) -> Any:
        return pickle.loads(self.path.read_bytes())

    def save(self, value: object) -> "Stored":
        with naming(self.path), self.path.open("wb") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return self


@dataclass(frozen=True)
class Task:
    work: Stored
    piece: Stored | SpooledRows
    argument: Any
    target: Stored | None

    def run(self, predictor: Predictor) -> Any:
        with silenced():
            piece, report = _loaded(self.work)(predictor, self.piece.load(), self.argument)
        if self.target:
            self.target.save(piece)
        release_memory()
        return report


class Workers:
    """Runs tasks in this process, until it is told to `start` others."""

    def __init__(self, predictor: Predictor, folder: Path) -> None:
        self._predictor, self._folder, self._numbers = predictor, folder, count()
        self._unfinished = ExitStack()
        self._pool: ProcessPoolExecutor | None = None
        self._processes: set[multiprocessing.process.BaseProcess] = set()
        gc.freeze()  # Collecting after each task then skips all that is imported.

    def start(self, pieces: int, wanted: int | None) -> None:
        """By default there is a process for each core, as far as the memory and the work allow."""
        most = min(psutil.virtual_memory().available // BYTES_PER_WORKER, pieces // FEWEST_PIECES_PER_WORKER)
        number = min(wanted, pieces) if wanted else min(torch.get_num_threads(), most)
        if number < 2 or self._pool or self._predictor.device.type != "cpu":
            return
        config, threads = self._predictor.portable_config, max(1, torch.get_num_threads() // number)
        settings = self.new_file().save(config), config.plugins, threads, on_command_line()
        self._pool = ProcessPoolExecutor(number, multiprocessing.get_context("spawn"), _begin, settings)
        others = set(multiprocessing.active_children())
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # They inherit this. The command ends them.
        try:
            for _ in range(number):  # They start now, and import torch while the rows are shared out.
                self._pool.submit(int)
        finally:
            self._processes = set(multiprocessing.active_children()) - others
            signal.signal(signal.SIGINT, handler)

    def new_file(self) -> Stored:
        return Stored(self._folder / f"{next(self._numbers)}.pickle")

    def closing_later(self, reports: Generator[Any, None, None]) -> Iterator[Any]:
        """See that a progress bar ends with the work, also if its reports are not read to their end."""
        return self._unfinished.enter_context(closing(reports))

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield the reports in order. Only a few tasks run ahead, so that results do not pile up."""
        if not self._pool:
            yield from (task.run(self._predictor) for task in tasks)
            return
        submitted = (self._pool.submit(_run, task) for task in tasks)
        try:
            running: deque[Future[Any]] = deque(islice(submitted, 3 * len(self._processes)))
            while running:
                report = running.popleft().result()
                running.extend(islice(submitted, 1))
                yield report
        except BrokenProcessPool:
            text = "A worker's process has ended, perhaps for lack of memory. Try fewer {option.workers}."
            raise InputError(Message(text)) from None

    def close(self) -> None:
        self._unfinished.close()
        for process in self._processes:
            process.kill()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        _loaded.cache_clear()
        gc.unfreeze()


class LocalPieces:
    def __init__(
        self, workers: Workers, pieces: Sequence[Stored | SpooledRows], reports: Iterator[Any] | None = None
    ) -> None:
        self._workers, self._pieces, self._reports = workers, pieces, reports or iter(())

    def __len__(self) -> int:
        return len(self._pieces)

    def map(self, label: str, work: Work, argument: Callable[[int], Any] | None = None) -> "LocalPieces":
        stored, targets = (
            self._workers.new_file().save(work),
            [self._workers.new_file() for _ in self._pieces],
        )

        def reports() -> Generator[Any, None, None]:
            pairs = enumerate(zip(self._pieces, targets, strict=True))
            tasks = (
                Task(stored, piece, argument and argument(number), target)
                for number, (piece, target) in pairs
            )
            with closing(ProgressBar(label, len(self))) as progress:
                for report in self._workers.run(tasks):
                    progress.advance()
                    yield report

        return LocalPieces(self._workers, targets, self._workers.closing_later(reports()))

    def reports(self) -> Iterator[Any]:
        return self._reports

    def contents(self) -> Iterator[Any]:
        return (piece.load() for piece in self._pieces)

    def ask(self, work: Work, arguments: Mapping[int, Any]) -> list[Any]:
        stored = self._workers.new_file().save(work)
        return list(
            self._workers.run(
                Task(stored, self._pieces[number], own, None) for number, own in arguments.items()
            )
        )


_worker: tuple[Predictor, bool]


def _begin(config: Stored, plugins: Sequence[str], threads: int, has_flags: bool) -> None:
    global _worker
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    pa.set_cpu_count(threads)
    for plugin in plugins:
        import_plugin(plugin)  # Before their classes are unpickled.
    with silenced():
        _worker = Predictor(config.load(), torch.device("cpu")), has_flags
    gc.freeze()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _run(task: Task) -> Any:
    predictor, has_flags = _worker
    with wording_as(as_flag) if has_flags else nullcontext():
        return task.run(predictor)


def release_memory() -> None:
    """Tables that wait for the collector, and Arrow's spare pages, would add a third to a process."""
    gc.collect()
    pa.default_memory_pool().release_unused()


@lru_cache(maxsize=1)
def _loaded(work: Stored) -> Any:
    return work.load()
