"""`tune`: an Optuna study over a search space."""

import os
import time
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from multiprocessing.synchronize import Lock
from pathlib import Path

import optuna
from filelock import FileLock
from optuna.trial import TrialState

from metercast.config.options import DEFAULT_SPACE, DEFAULT_TRIALS, TuneOptions
from metercast.config.parsing import command_parser
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import RememberingReader
from metercast.datamodules.messages import Setting, count
from metercast.datamodules.notes import log, silenced
from metercast.datamodules.panel.timegrid import parse_duration
from metercast.datamodules.preparation.preparation import derive_seed
from metercast.hpo.pictures import history_section, importance_section
from metercast.hpo.results import check_results, describe_settings, trials_table, write_results
from metercast.hpo.spaces.identity import identity_of
from metercast.hpo.spaces.search import Search, check_search, open_search_data, read_search
from metercast.hpo.studies.defaults import choose_trial, enqueue_defaults
from metercast.hpo.studies.samplers import grid_size, sampler_name
from metercast.hpo.studies.storage import Storage, check_identity
from metercast.hpo.studies.trials import is_counted, note_of
from metercast.hpo.studies.worker import Budget, Worker, extra_workers, quiet_optuna
from metercast.reports.terminal import format_figure
from metercast.storage.folders import LOCK_FILE, starts_with
from metercast.training.cluster import leave_cluster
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
        seed = derive_seed(config.seed, task) if task else config.seed
        try:
            with extra_workers(options.workers, partial(_work, args, budget, seed)) as turn:
                Worker(search, storage, budget, read, turn).work(seed, 0)
        finally:
            with storage.open() as study:
                scored = _finish(search, study)
    if not scored and budget.trials != 0:
        raise InputError(f"No trial was scored. {search.output / 'trials.csv'} says why in its column note.")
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
        search = _read(args)
    with quiet_optuna():
        Worker(search, _storage(search), budget, RememberingReader(), turn).work(seed, number)


def _finish(search: Search[TuneOptions], study: optuna.Study) -> bool:
    """Write and print the study's results, and return whether any trial was scored."""
    trials = [trial for trial in study.get_trials(deepcopy=False) if trial.state != TrialState.WAITING]
    rows = [
        {
            "number": trial.number,
            "value": trial.value,
            "state": trial.state.name,
            **trial.user_attrs.get("settings", {}),
            "seconds": trial.duration and round(trial.duration.total_seconds(), 2),
            "note": note_of(trial),
        }
        for trial in trials
    ]
    table = trials_table(rows, ["number", "value", "state", *search.space.parameters, "seconds", "note"])
    metric = f"validation/{search.space.score}"
    states = ", ".join(f"{number} {state.lower()}" for state, number in table["state"].value_counts().items())
    summary, best = [f"{count(len(trials), 'trial')} by {sampler_name(search)}: {states or 'none'}."], None
    if (table["state"] == "COMPLETE").any():
        is_default_space = Path(str(search.options.space)).parts[-2:] == Path(DEFAULT_SPACE).parts
        winner, beside_defaults = choose_trial(study, keep_defaults=is_default_space)
        best = winner.user_attrs["settings"]
        rank = "the best" if winner.number == study.best_trial.number else "chosen"
        result = f"Trial {winner.number} is {rank}, with {metric} {format_figure(winner.value)}."
        summary.append(f"{result} {beside_defaults}".strip())
        summary.append("The best of many is flattered by luck: judge it by the test part of a `fit`.")
    sections = [history_section(table, metric), importance_section(table, search.space.parameters, metric)]
    write_results(search, table, best, summary, sections)
    print("\n" + " ".join(summary[:2]))
    if best is not None:
        print(f"  {describe_settings(best)}")
        files = "trials.csv, best.yaml and report.html"
        print(f"Wrote {files} to {search.output}{os.sep}. To train and test it:")
        print(f"  metercast fit --config {search.output / 'best.yaml'} --refit")
    return best is not None
