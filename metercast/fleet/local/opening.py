"""Open a source for a forecast on this machine: whole if it is small, and else as a Fleet in pieces."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from filelock import FileLock

from metercast.datamodules import ranks
from metercast.datamodules.loading.joining import ChosenLoad
from metercast.datamodules.loading.steps import read_chosen_load
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.readers.cache import scratch_folder
from metercast.datamodules.readers.stores.scan import Scan, scan
from metercast.datamodules.settings import DataSettings
from metercast.fleet.fleet import Fleet
from metercast.fleet.local.spool import Spool
from metercast.fleet.local.workers import LocalPieces, Workers, release_memory
from metercast.fleet.pieces import READINGS_PER_PIECE, check_count, count_pieces
from metercast.fleet.rows import NoFleet, RowReader
from metercast.fleet.survey import Survey
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest

MOST_READINGS_AT_ONCE = 3 * READINGS_PER_PIECE
MOST_METERS_AT_ONCE = 100
"""So few are forecast together however long their past is."""
PREFIX, LOCK = "pieces-", "lock"


@contextmanager
def opened(
    predictor: Predictor,
    request: ForecastRequest,
    workers: int | None = None,
    meters_per_piece: int | None = None,
) -> Iterator[ChosenLoad | Fleet]:
    """Yield the load, or the Fleet. Its files and its processes last as long as the block."""
    check_count("workers", workers)
    check_count("meters_per_piece", meters_per_piece)
    settings = predictor.reading_settings(request)
    if predictor.reads_all_meters_at_once or ranks.count() > 1:
        yield read_chosen_load(settings, predictor.schema)
        return
    with ExitStack() as stack:
        yield _Opening(predictor, settings, workers, meters_per_piece, stack).open()


class _Opening:
    def __init__(
        self,
        predictor: Predictor,
        settings: DataSettings,
        workers: int | None,
        meters_per_piece: int | None,
        stack: ExitStack,
    ) -> None:
        self._predictor, self._settings, self._stack = predictor, settings, stack
        self._wanted_workers, self._meters_per_piece = workers, meters_per_piece

    def open(self) -> ChosenLoad | Fleet:
        # Chosen meters are few, and come in the order of their list.
        rows = None if self._settings.series else scan(self._settings)
        if rows and rows.meter_column and (self._meters_per_piece or rows.rows > MOST_READINGS_AT_ONCE):
            with suppress(NoFleet):
                return self._from_rows(rows, rows.meter_column)
        load = read_chosen_load(self._settings, self._predictor.schema)
        meters, steps = load.panel.load.shape
        is_small = meters <= MOST_METERS_AT_ONCE or meters * steps <= MOST_READINGS_AT_ONCE
        pieces = count_pieces(meters * steps, meters, self._meters_per_piece)
        return (
            load
            if pieces == 1 or (is_small and not self._meters_per_piece)
            else self._from_panel(load, pieces)
        )

    @cached_property
    def _folder(self) -> Path:
        return self._stack.enter_context(_own_folder(scratch_folder(self._settings)))

    @cached_property
    def _workers(self) -> Workers:
        return self._stack.enter_context(closing(Workers(self._predictor, self._folder)))

    def _from_rows(self, source: Scan, key: str) -> Fleet:
        reader = RowReader.of(source.name, source.store.kind, key, self._settings, source.is_ordered)
        self._workers.start(source.rows // READINGS_PER_PIECE, self._wanted_workers)
        with tempfile.TemporaryDirectory(dir=self._folder) as folder:
            spool = Spool(Path(folder), key)
            with closing(ProgressBar("Share out rows", source.rows)) as progress:
                for rows in spool.fill(source.batches()):
                    progress.advance(rows)
            if len(spool.names) <= (self._meters_per_piece or MOST_METERS_AT_ONCE):
                raise NoFleet("It has few meters.")
            count = count_pieces(spool.rows, len(spool.names), self._meters_per_piece)
            pieces = spool.cut(count, by_name=not source.is_ordered, evenly=bool(self._meters_per_piece))
            del spool
            release_memory()
            self._workers.start(len(pieces), self._wanted_workers)
            return Fleet.read(LocalPieces(self._workers, pieces), reader, self._predictor, self._settings)

    def _from_panel(self, load: ChosenLoad, count: int) -> Fleet:
        """Cut a load that was read whole, which a large source is into its cache on disk."""
        self._workers.start(count, self._wanted_workers)
        whole, files, surveys = load.panel, [], []
        blank = replace(
            whole, notes=(), groups={}, stations={}, coordinates={}, likes={}, limits={}, is_piece=True
        )
        blank = replace(blank, plan=None, columns=(), sources=())
        for rows in np.array_split(np.arange(len(whole.series)), count):
            covariates = tuple(covariate.for_rows(rows) for covariate in whole.covariates)
            series = whole.series[rows[0] : rows[-1] + 1]
            piece = replace(blank, load=np.array(whole.load[rows]), series=series, covariates=covariates)
            files.append(self._workers.new_file().save(piece))
            surveys.append(Survey.of(piece, whole.grid.resolution))
        outline = replace(whole, load=np.empty((len(whole.series), 0), np.float32), covariates=())
        return Fleet(LocalPieces(self._workers, files), _as_it_is, replace(load, panel=outline), surveys)


def _as_it_is(panel: Panel) -> Panel:
    return panel


@contextmanager
def _own_folder(parent: Path) -> Iterator[Path]:
    """Yield a folder that only the user can read. Those of runs that were killed are deleted first."""
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    for lock in parent.glob(f"{PREFIX}*/{LOCK}"):
        with suppress(OSError), FileLock(lock, blocking=False):
            shutil.rmtree(lock.parent)
    with tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent) as folder, FileLock(Path(folder, LOCK)):
        yield Path(folder)
