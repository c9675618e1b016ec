"""A fleet's pieces as the partitions of an RDD. Spark places the work, and repeats what an executor loses."""

import gc
import pickle
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar
from uuid import UUID, uuid4

import pyarrow as pa
import torch
from pyspark import RDD, Broadcast, SparkContext, StorageLevel, TaskContext, cloudpickle

from metercast.config.run_config import RunConfig
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log, silenced
from metercast.fleet.job import Output
from metercast.fleet.pieces import Work
from metercast.forecasting.predictor import Predictor
from metercast.spark.tables import pack_frame

CONTENT, REPORT, TABLES = range(3)
PIECES_FETCHED_AT_ONCE = 100


class SentModel:
    """A model with the files that it needs. It is sent to each executor once."""

    _built: ClassVar[dict[UUID, tuple[Predictor, TemporaryDirectory[str]]]] = {}
    """The latest of this process. Spark forgets a broadcast's value after any task that does not use it."""

    def __init__(self, context: SparkContext, config: RunConfig) -> None:
        paths = {name: config.model.arguments.get(name) for name in config.model.kind.file_arguments}
        files = {name: Path(path) for name, path in paths.items() if path and not config.checkpoint}
        module = sys.modules[config.model.kind.__module__]
        if getattr(module, "__file__", None) in config.plugins:
            cloudpickle.register_pickle_by_value(module)
        contents = {name: path.read_bytes() for name, path in files.items() if path.is_file()}
        self._key, self._sent = uuid4(), context.broadcast((cloudpickle.dumps(config), contents))

    @property
    def predictor(self) -> Predictor:
        if self._key not in self._built:
            self._built.clear()
            self._built[self._key] = self._build(*self._sent.value)
            gc.freeze()  # Spark collects after each task, which takes a third of a second with torch loaded.
        return self._built[self._key][0]

    @staticmethod
    def _build(pickled: bytes, files: Mapping[str, bytes]) -> tuple[Predictor, TemporaryDirectory[str]]:
        config, folder = pickle.loads(pickled), TemporaryDirectory()
        paths = {name: str(Path(folder.name, name)) for name in files}
        for name, content in files.items():
            Path(paths[name]).write_bytes(content)
        model = replace(config.model, arguments={**config.model.arguments, **paths})
        return Predictor(replace(config, model=model), torch.device("cpu")), folder


class SparkPieces:
    def __init__(self, model: SentModel, contents: RDD, results: RDD | None = None) -> None:
        """Each partition of `contents` has one piece. `results` are what the work gave that made them."""
        self._model, self._contents, self.results = model, contents, results

    def __len__(self) -> int:
        return int(self._contents.getNumPartitions())

    def map(self, label: str, work: Work, argument: Callable[[int], Any] | None = None) -> "SparkPieces":
        log.info(f"{label}: {len(self):,}")
        own = {number: argument(number) if argument else None for number in range(len(self))}
        results = self._run(work, own, keeps=True).setName(label).persist(StorageLevel.DISK_ONLY)
        if len(self) > PIECES_FETCHED_AT_ONCE:
            results.count()  # All executors work at once, though the driver fetches only some at a time.
        return SparkPieces(self._model, results.map(lambda result: pickle.loads(result[CONTENT])), results)

    def reports(self) -> Iterator[Any]:
        return _fetched(self.results, REPORT, range(len(self)))

    def contents(self) -> Iterator[Any]:
        return _fetched(self.results, CONTENT, range(len(self)))

    def ask(self, work: Work, arguments: Mapping[int, Any]) -> list[Any]:
        return list(_fetched(self._run(work, arguments, keeps=False), REPORT, list(arguments)))

    def tables(self, kind: str) -> RDD:
        """Return the packed tables of one kind, where the pieces are Outputs."""
        assert self.results
        tables = self.results.flatMap(lambda result: [result[TABLES][kind]] if result[TABLES] else [])
        # A piece's forecast is too small for a task, or for a file, of its own.
        return tables.coalesce(self.results.context.defaultParallelism)

    def _run(self, work: Work, arguments: Mapping[int, Any], keeps: bool) -> RDD:
        own = {number: zlib.compress(pickle.dumps(argument), 1) for number, argument in arguments.items()}
        sent = self._contents.context.broadcast((work, own))
        return self._contents.mapPartitionsWithIndex(partial(_work_on, self._model, sent, keeps))


def _work_on(
    model: SentModel, sent: Broadcast, keeps: bool, number: int, pieces: Iterable[Any]
) -> Iterator[tuple[bytes, bytes, dict[str, bytes]]]:
    """A mistake in the input comes back as a report, so that Spark does not try again."""
    task, (piece,), (work, arguments) = TaskContext.get(), pieces, sent.value
    assert task
    torch.set_num_threads(task.cpus())
    pa.set_cpu_count(task.cpus())
    try:
        with silenced():
            content, report = work(model.predictor, piece, pickle.loads(zlib.decompress(arguments[number])))
    except InputError as error:
        content, report = None, _Refusal(error)
    tables = {}
    if isinstance(content, Output):
        tables = {kind: pack_frame(rows) for kind, rows in content.tables.items()}
        content = replace(content, tables={})
    yield pickle.dumps(content if keeps else None, pickle.HIGHEST_PROTOCOL), pickle.dumps(report), tables


class _Refusal:
    def __init__(self, error: InputError) -> None:
        self.error = error


def _fetched(results: RDD | None, part: int, numbers: range | list[int]) -> Iterator[Any]:
    assert results
    for first in range(0, len(numbers), PIECES_FETCHED_AT_ONCE):
        some = list(numbers[first : first + PIECES_FETCHED_AT_ONCE])
        for value in map(pickle.loads, results.context.runJob(results, partial(map, itemgetter(part)), some)):
            if isinstance(value, _Refusal):
                raise value.error
            yield value
