"""`rl-search` from the learned policy: a study of whole trainings, and a run of the best settings."""

import multiprocessing
import time
from dataclasses import replace
from pathlib import Path

import optuna

from metercast.config.layers import FlatSettings
from metercast.config.options import DEFAULT_TRIALS, RlSearchOptions, TuneOptions
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import RememberingReader
from metercast.datamodules.messages import count
from metercast.datamodules.notes import log
from metercast.hpo.pictures import trials_overview
from metercast.hpo.results import check_results, fit_final_run, make_room
from metercast.hpo.rl.agent_files import LEARNED, SHIPPED, read_agent, write_agent
from metercast.hpo.rl.learned import Guide
from metercast.hpo.rl.policy import TuningPolicy
from metercast.hpo.spaces.identity import identity_of
from metercast.hpo.spaces.search import Search, open_search_data
from metercast.hpo.studies.defaults import enqueue_defaults
from metercast.hpo.studies.storage import Storage, check_identity
from metercast.hpo.studies.summary import nothing_scored, summarise, table_of
from metercast.hpo.studies.trials import is_counted
from metercast.hpo.studies.worker import Budget, Worker
from metercast.reports.drawing import save_figure
from metercast.storage.files import OUTPUT, replacing
from metercast.storage.folders import check_removable, locked
from metercast.storage.run_folder import RunFolder

SHIPPED_POLICY = SHIPPED / "RLIDTTransformer.pt"


def search_with_learned_policy(
    given: Search[RlSearchOptions], valid: FlatSettings, seconds: float | None
) -> None:
    """An episode is a trial. agent.pt keeps the policy, so that an upgrade cannot change a running search."""
    options, search, read = given.options, _as_study(given), RememberingReader()
    config, file, run = search.config(valid), search.output / "agent.pt", RunFolder(search.output / "run")
    check_results(search, config.input_files, file.exists(), "agent.png", "study.db")
    check_removable(run.path, config.input_files, OUTPUT, is_ours=file.exists())
    stored = read_agent(file if file.exists() else Path(options.agent_from or SHIPPED_POLICY), "--agent_from")
    data = open_search_data(config, read, "validation", "test")
    guide = Guide.of(search.space, config, data, TuningPolicy.from_plain(stored["policy"]))
    if guide is None:
        raise InputError("The agent of --agent_from tunes another model. Use one that `rl-search` wrote.")
    storage = Storage.choose(None, None, search.output, search.options.heartbeat)
    budget = Budget(options.episodes or DEFAULT_TRIALS, None if seconds is None else time.time() + seconds)
    with locked(search.output, OUTPUT):
        if not file.exists():
            write_agent(file, LEARNED, stored)
        with storage.open() as study:
            check_identity(study, identity_of(search, config, data))
            if earlier := sum(map(is_counted, study.get_trials(deepcopy=False))):
                log.info(f"Continuing after {count(earlier, 'episode')}")
            _enqueue_first(study, search, stored["favourite"])
        Worker(search, storage, budget, read, multiprocessing.Lock(), guide).work(config.seed, 0)
        with storage.open() as study:
            best = summarise(search, study, table := table_of(search, study))
        if best is None:
            raise nothing_scored(search)
        with replacing(search.output / "agent.png") as draft:
            save_figure(trials_overview(table, search.space.parameters, "validation MSE"), draft, "png")
        print(f"Wrote agent.pt, agent.png, trials.csv, best.yaml and report.html to {search.output}")
        if run.finished and stored["favourite"] == best:
            print(f"{run.path} holds the forecaster already.")
            return
        make_room(run)
        write_agent(file, LEARNED, stored | {"favourite": best})
        fit_final_run(search, best, read)


def _as_study(search: Search[RlSearchOptions]) -> Search[TuneOptions]:
    shared = {name: value for name, value in vars(search.options).items() if name in TuneOptions.flags()}
    return replace(search, options=TuneOptions(**shared, sampler="reinforce"))  # type: ignore[arg-type,return-value]


def _enqueue_first(study: optuna.Study, search: Search[TuneOptions], favourite: FlatSettings) -> None:
    """Start a new study with the defaults, and with what the agent favoured on other data."""
    is_new = not study.get_trials(deepcopy=False)
    enqueue_defaults(study, search)
    draws = {name: entry.draw_for(favourite.get(name)) for name, entry in search.space.parameters.items()}
    if is_new and None not in draws.values():
        study.enqueue_trial(draws, skip_if_exists=True)
