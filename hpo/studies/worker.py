"""A worker runs trials until the study has enough. Several share one through its storage."""

import multiprocessing
import os
import socket
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.synchronize import Lock

import optuna
import torch
from optuna.trial import FrozenTrial, TrialState

from metercast.config.options import TuneOptions
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import Reader
from metercast.datamodules.notes import log
from metercast.datamodules.preparation.preparation import derive_seed
from metercast.hpo.results import describe_settings
from metercast.hpo.rl.learned import Guide
from metercast.hpo.spaces.search import Search
from metercast.hpo.studies.samplers import build_pruner, build_sampler, grid_size
from metercast.hpo.studies.storage import Storage
from metercast.hpo.studies.trials import TrialFailed, draw_settings, is_counted, note_of, run_trial
from metercast.reports.terminal import format_figure
from metercast.training.cluster import visible_gpus
from metercast.training.fitting import describe_failure
from metercast.training.processes import spawn, stop

MOST_IN_A_ROW = {"impossible": 100, "failed": 20}
"""A worker gives up after this many such outcomes, but after failures only if no trial has a score."""
SECONDS_BETWEEN_LOOKS = 0.25


@dataclass(frozen=True)
class Budget:
    trials: int | None
    """The number of trials for the whole study, over all workers."""
    deadline: float | None
    """The `time.time()` after which no trial starts."""


class Worker:
    def __init__(
        self,
        search: Search[TuneOptions],
        storage: Storage,
        budget: Budget,
        read: Reader,
        turn: Lock,
        guide: Guide | None,
    ) -> None:
        """`turn` keeps the workers of one machine from starting the last trial together."""
        self._search, self._storage, self._budget, self._read = search, storage, budget, read
        self._turn, self._has_turn, self._guide = turn, False, guide
        self._first_seen: dict[int, float] = {}
        self._finished_here: list[FrozenTrial] = []

    def work(self, seed: int, number: int) -> None:
        with self._storage.open(pruner=build_pruner(self._search, self._guide)) as study:
            # The sampler is not stored, so with one seed a continued study would repeat its draws.
            place = socket.gethostname() if self._search.options.storage else None
            start = len(study.get_trials(deepcopy=False))
            study.sampler = build_sampler(
                self._search, self._guide, derive_seed(seed, place, number, start) % 2**32
            )
            while self._budget.deadline is None or time.time() < self._budget.deadline:
                self._take_turn()
                try:
                    wanted, running = self._count_trials(study)
                    if wanted > running:
                        self._run_one(study)
                        continue
                finally:
                    self._end_turn()
                if not wanted:
                    break
                time.sleep(SECONDS_BETWEEN_LOOKS)  # For the others' trials, which may need running again.

    def _count_trials(self, study: optuna.Study) -> tuple[float, int]:
        """Return how many trials are still wanted, and how many of those are running."""
        optuna.storages.fail_stale_trials(study)
        trials = study.get_trials(deepcopy=False)
        running = [trial for trial in trials if trial.state == TrialState.RUNNING]
        for trial in running:
            waited = time.monotonic() - self._first_seen.setdefault(trial.number, time.monotonic())
            if "settings" not in trial.user_attrs and waited > self._storage.grace_seconds:
                # Its worker died before the first heartbeat, so Optuna would never notice.
                study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
        wanted = float("inf") if self._budget.trials is None else self._budget.trials
        wanted -= sum(map(is_counted, trials))
        if (size := grid_size(self._search)) is not None:
            ended = [past for past in trials if past.user_attrs.get("outcome") not in (None, "interrupted")]
            wanted = min(wanted, size - len({repr(sorted(past.params.items())) for past in ended}))
        return max(0, wanted), len(running)

    def _run_one(self, study: optuna.Study) -> None:
        # If this machine slept, another worker has given the trial up and runs it again.
        with suppress(optuna.exceptions.UpdateFinishedTrialError):
            study.optimize(self._objective, n_trials=1, catch=TrialFailed, callbacks=[self._report])

    def _objective(self, trial: optuna.Trial) -> float:
        settings = draw_settings(trial, self._search)
        self._end_turn()
        log.info(f"Trial {trial.number}: {describe_settings(settings)}")
        return run_trial(trial, settings, self._search, self._read)

    def _report(self, study: optuna.Study, trial: FrozenTrial) -> None:
        trials, outcome = study.get_trials(deepcopy=False), trial.user_attrs.get("outcome")
        completed = [past for past in trials if past.state == TrialState.COMPLETE]
        values = [past.value for past in completed if past.value is not None]
        result = f"{outcome}. {note_of(trial)}"
        if outcome == "scored":
            result = f"{format_figure(trial.value)}, and the best is {format_figure(min(values))}."
        total = f" of {self._budget.trials}" if self._budget.trials else ""
        log.info(f"Trial {trial.number}: {result} Finished: {sum(map(is_counted, trials))}{total}")
        self._finished_here.append(trial)
        for hopeless, most in MOST_IN_A_ROW.items():
            latest = [past.user_attrs.get("outcome") for past in self._finished_here[-most:]]
            if latest.count(hopeless) == most and (hopeless == "impossible" or not values):
                raise InputError(f"The last {most} trials were all {hopeless}. {note_of(trial)}")

    def _take_turn(self) -> None:
        # A worker that dies in its turn never ends it, so the next one takes it over.
        self._turn.acquire(timeout=self._storage.grace_seconds)
        self._has_turn = True

    def _end_turn(self) -> None:
        if self._has_turn:
            self._has_turn = False
            with suppress(ValueError):
                self._turn.release()


@contextmanager
def quiet_optuna() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)


@contextmanager
def extra_workers(count: int, work: Callable[[int, Lock], None]) -> Iterator[Lock]:
    """Run `work` in `count - 1` further processes. Each has its share of the cores, and a GPU if any."""
    turn, threads = multiprocessing.get_context("spawn").Lock(), torch.get_num_threads()
    share = max(1, threads // count)
    workers = spawn(count - 1, _as_extra_worker, work, turn, share, visible_gpus())
    torch.set_num_threads(share)
    try:
        yield turn
        for process in workers.processes:
            process.join()
    finally:
        torch.set_num_threads(threads)
        stop(workers, None)


def _as_extra_worker(
    index: int, work: Callable[[int, Lock], None], turn: Lock, threads: int, gpus: list[str]
) -> None:
    if (gpu := gpu_of(index + 1, gpus)) is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    torch.set_num_threads(threads)
    try:
        work(index + 1, turn)
    except Exception as error:
        log.info(f"Worker {index + 1} stops: {describe_failure(error)}")


def gpu_of(worker: int, gpus: list[str]) -> str | None:
    return gpus[worker % len(gpus)] if gpus else None
