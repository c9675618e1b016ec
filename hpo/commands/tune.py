"""`tune`: an Optuna study over a search space."""

import os
import time
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from multiprocessing.synchronize import Lock

from filelock import FileLock

from metercast.config.options import DEFAULT_TRIALS, TuneOptions
from metercast.config.parsing import command_parser
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import RememberingReader
from metercast.datamodules.messages import Setting, count
from metercast.datamodules.notes import log, silenced
from metercast.datamodules.panel.timegrid import parse_duration
from metercast.datamodules.preparation.preparation import derive_seed
from metercast.hpo.results import check_results
from metercast.hpo.spaces.identity import identity_of
from metercast.hpo.spaces.search import Search, check_search, open_search_data, read_search
from metercast.hpo.studies.defaults import enqueue_defaults
from metercast.hpo.studies.samplers import choose_guide, grid_size
from metercast.hpo.studies.storage import Storage, check_identity
from metercast.hpo.studies.summary import nothing_scored, summarise, table_of
from metercast.hpo.studies.trials import is_counted
from metercast.hpo.studies.worker import Budget, Worker, extra_workers, quiet_optuna
from metercast.storage.folders import LOCK_FILE, starts_with
from metercast.training.cluster import leave_cluster
from metercast.training.fitting import open_training
from metercast.training.processes import devices_to_launch
from metercast.training.trainers import MOST_PROCESSES, quiet_lightning


def main(command: str, args: Sequence[str]) -> int:
    task, search = leave_cluster(), _read(args)  # Under srun each task is a worker of its own.
    options, read = search.options, RememberingReader()
    budget, storage = _budget(search), _storage(search)
    with quiet_lightning(), quiet_optuna():
        config = search.config(check_search(search))
        grid_size(search)
        _check_output(search, config.input_files)
        if search.space.score == "pinball" and not config.model.build().quantiles:
            remedy = "Add --model.quantiles '[0.1,0.9]'."
            raise InputError(f"The metric validation/pinball needs quantiles. {remedy}")
        if options.workers > 1 and devices_to_launch(config.trainer):
            choice = "--workers, for a device each, or --trainer.devices, for all at once"
            raise InputError(f"Give either {choice}.")
        data = open_search_data(config, read, "validation")
        if budget.trials == 0 and not search.output.exists():
            print(f"{options.space} is sound.")
            return 0
        if not options.storage:
            search.output.mkdir(parents=True, exist_ok=True)
        # Before the workers start and one task at a time, as they would race to create the tables.
        turn_to_create = nullcontext() if options.storage else FileLock(search.output / LOCK_FILE)
        with turn_to_create, storage.open() as study:
            check_identity(study, identity_of(search, config, data))
            if grid_size(search) is None:
                enqueue_defaults(study, search)
            if earlier := sum(map(is_counted, study.get_trials(deepcopy=False))):
                log.info(f"Continuing after {count(earlier, 'finished trial')}")
        if guide := choose_guide(search, config, data):
            log.info("The agent starts from the policy that it has learned on other fleets.")
        seed = derive_seed(config.seed, task) if task else config.seed
        try:
            with extra_workers(options.workers, partial(_work, args, budget, seed)) as turn:
                Worker(search, storage, budget, read, turn, guide).work(seed, 0)
        finally:
            with storage.open() as study:
                best = summarise(search, study, table_of(search, study))
            if best is not None:
                files = "trials.csv, best.yaml and report.html"
                print(f"Wrote {files} to {search.output}{os.sep}. To train and test it:")
                print(f"  metercast fit --config {search.output / 'best.yaml'} --refit")
    if best is None and budget.trials != 0:
        raise nothing_scored(search)
    return 0


def _read(args: Sequence[str]) -> Search[TuneOptions]:
    return read_search(command_parser(TuneOptions), args)


def _check_output(search: Search[TuneOptions], inputs: Sequence[str]) -> None:
    has_trials = starts_with(search.output / "trials.csv", "number,value,state,")
    check_results(search, inputs, is_continued=has_trials and not (search.output / "agent.pt").exists())


def _storage(search: Search[TuneOptions]) -> Storage:
    options = search.options
    return Storage.choose(options.storage, options.study, search.output, options.heartbeat)


def _budget(search: Search[TuneOptions]) -> Budget:
    options = search.options
    if not 1 <= options.workers <= MOST_PROCESSES or (options.trials or 0) < 0:
        raise InputError(f"--workers must be from 1 to {MOST_PROCESSES:,}, and --trials 0 or more.")
    trials = search.space.run_cap if options.trials is None else options.trials
    if options.timeout:
        return Budget(
            trials, time.time() + parse_duration(options.timeout, Setting("option.timeout")).total_seconds()
        )
    return Budget(grid_size(search) or DEFAULT_TRIALS if trials is None else trials, None)


def _work(args: Sequence[str], budget: Budget, seed: int, number: int, turn: Lock) -> None:
    with silenced():
        search, read = _read(args), RememberingReader()
        guide = choose_guide(search, *open_training(search.config(check_search(search)), read))
    with quiet_optuna():
        Worker(search, _storage(search), budget, read, turn, guide).work(seed, number)
