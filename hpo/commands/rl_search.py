"""`rl-search`: the RLIDT agent tunes a Transformer, which is then finished as an ordinary run."""

import shutil
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from metercast.config.layers import FlatSettings
from metercast.config.lightning_cli import resolve
from metercast.config.memory import refusing_lack_of_memory
from metercast.config.options import RlSearchOptions
from metercast.config.parsing import command_parser
from metercast.datamodules.errors import Conflict, InputError, list_names
from metercast.datamodules.loading.steps import Reader, RememberingReader
from metercast.datamodules.messages import Setting, count
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.panel.timegrid import parse_duration
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.windows.windowed import WindowedData
from metercast.hpo.pictures import agent_figures, agent_overview, importance_section
from metercast.hpo.results import check_results, describe_settings, trials_table, write_results
from metercast.hpo.rl.agent import AgentSettings
from metercast.hpo.rl.bins import Bins
from metercast.hpo.rl.environment import STEERED, EpisodeSettings, SharedWeights
from metercast.hpo.rl.rlidt import Rlidt, read_agent
from metercast.hpo.spaces.identity import Identity, check_unchanged, identity_of
from metercast.hpo.spaces.search import Search, check_search, open_search_data, read_search
from metercast.hpo.studies.worker import quiet_optuna
from metercast.lightning_modules.models.transformers import RLIDTTransformer
from metercast.reports.drawing import save_figure
from metercast.reports.pages import Picture, Section
from metercast.reports.terminal import format_figure
from metercast.storage.files import OUTPUT, replacing, write_tensors
from metercast.storage.folders import check_removable, locked
from metercast.storage.run_folder import RunFolder
from metercast.training.cluster import current_cluster
from metercast.training.fitting import RunContext, fit
from metercast.training.processes import devices_to_launch
from metercast.training.trainers import quiet_lightning

METRIC = "validation/mse_scaled"


def main(command: str, args: Sequence[str]) -> int:
    if current_cluster():
        raise InputError("The agent steers one training. Start rl-search as one task, as with `srun -n 1`.")
    search, read = _read(args), RememberingReader()
    options, file = search.options, search.output / "agent.pt"
    seconds = (
        parse_duration(options.timeout, Setting("option.timeout")).total_seconds()
        if options.timeout
        else None
    )
    with quiet_lightning(), quiet_optuna(), refusing_lack_of_memory(), ExitStack() as lock:
        rlidt, data, identity = prepare(search, read)
        if options.agent_from and not file.exists():
            rlidt.start_from(read_agent(Path(options.agent_from), "--agent_from"))
        lock.enter_context(locked(search.output, OUTPUT))
        if file.exists():
            stored = read_agent(file, "--output")
            check_unchanged(stored["identity"], identity)
            rlidt.resume(stored)
            log.info(f"Continuing after {count(rlidt.history.finished_episodes, 'episode')}")
        else:
            rlidt.warm_up(options.warmup, data.trained_on.seed)
        started, earlier = time.monotonic(), rlidt.history.finished_episodes
        with closing(ProgressBar("Episodes", options.episodes, earlier)) as progress:
            while rlidt.history.finished_episodes < options.episodes:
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
    return 0


def _read(args: Sequence[str]) -> Search[RlSearchOptions]:
    parser = command_parser(RlSearchOptions)
    parser.add_class_arguments(AgentSettings, "agent")
    parser.add_class_arguments(EpisodeSettings, "episode")
    search = read_search(parser, args, RLIDTTransformer.__name__)
    if search.options.episodes < 1:
        raise InputError("--episodes must be 1 or more.")
    if search.options.warmup < 0:
        raise InputError("--warmup must be 0 or more.")
    return replace(search, space=replace(search.space, score="mse_scaled"))


def prepare(search: Search[RlSearchOptions], read: Reader) -> tuple[Rlidt, WindowedData, Identity]:
    """Check a search, and return its agent, its data, and what a continued search must share with it."""
    valid = check_search(search)
    elsewhere = "`metercast tune --sampler reinforce` searches anything."
    if others := [name for name in search.space.parameters if name not in STEERED]:
        raise InputError(f"rl-search changes only {list_names(STEERED)}, not {others[0]}. {elsewhere}")
    choices = _choices(search, valid)
    deepest = {name: values[0] for name, values in choices.items()}
    deepest |= {"model.layers": max(choices["model.layers"])} if "model.layers" in choices else {}
    config = search.config(deepest)
    model = config.model.build()
    if not isinstance(model, RLIDTTransformer) or config.source:
        remedy = "Leave out --model and --init_from."
        raise InputError(f"rl-search trains a new RLIDTTransformer. {remedy} {elsewhere}")
    if devices_to_launch(config.trainer):
        remedy = "Leave out --trainer.devices."
        raise InputError(f"The agent steers one training on one device. {remedy} {elsewhere}")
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
    if run.finished:
        run.path.rename(RunFolder.numbered(search.output / "earlier-run").path)
    shutil.rmtree(run.path, ignore_errors=True)
    config = search.config(best).completed(data.settings).to_plain()
    write_tensors(rlidt.weights.checkpoint_for(best, config), start)
    layer = search.layer(best)
    layer.values |= {"init_from": str(start), "trainer.default_root_dir": str(run.path)}
    layer.values["wandb"] = search.options.wandb
    context = RunContext(read=read, wandb_group=search.output.resolve().name)
    print(fit(resolve("fit", layer), context))
