"""`rl-search` in the paper's form: the agent steers one training, which is then finished as a run."""

import time
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from metercast.config.layers import FlatSettings
from metercast.config.options import RlSearchOptions
from metercast.datamodules.errors import Conflict
from metercast.datamodules.loading.steps import Reader, RememberingReader
from metercast.datamodules.messages import count
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.windows.windowed import WindowedData
from metercast.hpo.pictures import agent_figures, agent_overview, importance_section
from metercast.hpo.results import (
    check_results,
    describe_settings,
    fit_final_run,
    make_room,
    trials_table,
    write_results,
)
from metercast.hpo.rl.agent_files import read_agent
from metercast.hpo.rl.bins import Bins
from metercast.hpo.rl.environment import STEERED, SharedWeights
from metercast.hpo.rl.rlidt import Rlidt
from metercast.hpo.spaces.identity import Identity, check_unchanged, identity_of
from metercast.hpo.spaces.search import Search, open_search_data
from metercast.lightning_modules.models.transformers import RLIDTTransformer
from metercast.reports.drawing import save_figure
from metercast.reports.pages import Picture, Section
from metercast.reports.terminal import format_figure
from metercast.storage.files import OUTPUT, replacing, write_tensors
from metercast.storage.folders import check_removable, locked
from metercast.storage.run_folder import RunFolder

METRIC = "validation/mse_scaled"
DEFAULT_EPISODES, DEFAULT_WARMUP = 60, 48


def search_with_shared_weights(
    search: Search[RlSearchOptions], valid: FlatSettings, seconds: float | None
) -> None:
    options, file, read = search.options, search.output / "agent.pt", RememberingReader()
    episodes = options.episodes or DEFAULT_EPISODES
    with ExitStack() as lock:
        rlidt, data, identity = prepare(search, valid, read)
        if options.agent_from and not file.exists():
            rlidt.start_from(read_agent(Path(options.agent_from), "--agent_from"))
        lock.enter_context(locked(search.output, OUTPUT))
        if file.exists():
            stored = read_agent(file, "--output")
            check_unchanged(stored["identity"], identity)
            rlidt.resume(stored)
            log.info(f"Continuing after {count(rlidt.history.finished_episodes, 'episode')}")
        else:
            rlidt.warm_up(DEFAULT_WARMUP if options.warmup is None else options.warmup, data.trained_on.seed)
        started, earlier = time.monotonic(), rlidt.history.finished_episodes
        with closing(ProgressBar("Episodes", episodes, earlier)) as progress:
            while rlidt.history.finished_episodes < episodes:
                rlidt.play_episode(search.sections.episode.actions)
                rlidt.save(file, identity)
                progress.advance()
                if seconds is not None and time.monotonic() - started > seconds:
                    break
        best = rlidt.favourite()
        _write(search, rlidt, best)
        print(f"\nAfter {count(rlidt.history.finished_episodes, 'episode')} the agent favours:")
        print(f"  {describe_settings(best)}")
        print(f"Wrote agent.pt, agent.png, trials.csv, best.yaml and report.html to {search.output}")
        _finish_forecaster(search, rlidt, data, best, read)


def prepare(
    search: Search[RlSearchOptions], valid: FlatSettings, read: Reader
) -> tuple[Rlidt, WindowedData, Identity]:
    """Return a search's agent, its data, and what a continued search must share with it."""
    choices = _choices(search, valid)
    deepest = {name: values[0] for name, values in choices.items()}
    deepest |= {"model.layers": max(choices["model.layers"])} if "model.layers" in choices else {}
    config = search.config(deepest)
    model = config.model.build()
    assert isinstance(model, RLIDTTransformer)
    is_continued, starts = (search.output / "agent.pt").exists(), search.output.glob("shared-*.ckpt")
    check_results(search, config.input_files, is_continued, "agent.png", *(start.name for start in starts))
    check_removable(search.output / "run", config.input_files, OUTPUT, is_ours=is_continued)
    data = open_search_data(config, read, "validation", "test")
    identity = identity_of(search, config, data) | {"the episode": asdict(search.sections.episode)}
    identity.pop("the trainer's settings")  # They shape only the final training.
    weights = SharedWeights(model, data, search.sections.episode, config.trainer)
    return Rlidt(choices, weights, search.sections.agent, config.seed), data, identity


def _choices(search: Search[RlSearchOptions], valid: FlatSettings) -> dict[str, list[Any]]:
    """Return each parameter's listed values or the middles of its bins, less those that the model refuses."""
    choices: dict[str, list[Any]] = {}
    for name, parameter in search.space.parameters.items():
        bins = Bins(parameter.drawn_from)
        values = parameter.choices or [parameter.value(bins.draw(number)) for number in range(bins.count)]
        choices[name] = list(dict.fromkeys(map(STEERED[name], values)))
    for heads in list(choices.get("model.heads", ())):
        try:
            search.config({**valid, "model.heads": heads})
        except Conflict as conflict:
            choices["model.heads"].remove(heads)
            if not choices["model.heads"]:
                raise
            log_notes([Note("value_left_out", f"model.heads {heads} is left out. " + conflict.message)])
    return choices


def _write(search: Search[RlSearchOptions], rlidt: Rlidt, best: FlatSettings) -> None:
    history = rlidt.history
    rows, actions = [], zip(history.episodes, history.choices, history.errors, strict=True)
    for number, (episode, choice, error) in enumerate(actions):
        state, settings = "FAIL" if error is None else "COMPLETE", rlidt.settings_of(choice)
        rows.append({"number": number, "value": error, "state": state, "episode": episode, **settings})
    table = trials_table(rows, ["number", "value", "state", *rlidt.choices, "episode"])
    with replacing(search.output / "agent.png") as draft:
        save_figure(agent_overview(history, rlidt.choices), draft, "png")
    figures = agent_figures(history, rlidt.choices)
    pictures = [Picture.of(figure, f"How {title} moved.") for title, figure in figures.items()]
    played = f"{count(history.finished_episodes, 'episode')} with {count(len(table), 'action')}"
    error_now = f"{METRIC} {format_figure(rlidt.weights.error)}"
    summary = [f"{played}. The shared weights end at {error_now}, and the agent favours these settings."]
    # The error falls whatever is chosen, so an action is judged against those around it.
    relative = table.assign(value=table["value"] / table["value"].rolling(9, 1, center=True).median())
    importance = importance_section(relative, search.space.parameters, "MSE against its time")
    write_results(search, table, best, summary, [Section("History", pictures), importance])


def _finish_forecaster(
    search: Search[RlSearchOptions], rlidt: Rlidt, data: WindowedData, best: FlatSettings, read: Reader
) -> None:
    """Fine-tune the shared weights under the favoured settings, once for each length of the search."""
    episodes, run = rlidt.history.finished_episodes, RunFolder(search.output / "run")
    start = search.output / f"shared-{episodes}.ckpt"
    if start.exists() and run.finished:
        print(f"{run.path} holds the forecaster already.")
        return
    make_room(run)
    config = search.config(best).completed(data.settings).to_plain()
    write_tensors(rlidt.weights.checkpoint_for(best, config), start)
    fit_final_run(search, best | {"init_from": str(start)}, read)
