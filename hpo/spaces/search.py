"""A space over a base config: what the command line of either search comes to, checked before any trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from jsonargparse import Namespace

from metercast.config.flags import read_arguments, split_arguments
from metercast.config.layers import FlatSettings, Layer, layer_from
from metercast.config.lightning_cli import resolve
from metercast.config.options import DEFAULT_SPACE, SearchOptions
from metercast.config.parsing import Parser
from metercast.config.run_config import RunConfig
from metercast.config.variants import models_for, vary
from metercast.datamodules.errors import Conflict, InputError, suggest
from metercast.datamodules.loading.steps import Reader
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.settings import Trait, settings_with
from metercast.datamodules.windows.windowed import WindowedData
from metercast.hpo.spaces.space import Space, read_space
from metercast.lightning_modules.arguments import default_arguments
from metercast.lightning_modules.catalogue import DEFAULT_MODEL, Catalogue, find_model, is_built_in
from metercast.reports.terminal import describe_panel
from metercast.training.fitting import open_training
from metercast.training.trainers import build_trainer

OptionsOfSearch = TypeVar("OptionsOfSearch", bound=SearchOptions, covariant=True)
CHANGE_WHAT_IS_SCORED = {f"data.{name}" for name in settings_with(Trait.READINGS | Trait.WINDOWS)}
CHANGE_WHAT_IS_SCORED |= {"trainer.limit_val_batches", "trainer.fast_dev_run"}
SET_BY_THE_SEARCH = ("ckpt_path", "trainer.default_root_dir", "refit")
FLAGS_OF_FIT = (*SET_BY_THE_SEARCH, "seed_everything", "init_from", "plugin", "report", "wandb_upload")
NO_SETTINGS = (*SET_BY_THE_SEARCH, "config", "plugin", "wandb", "output", "data", "trainer")


@dataclass(frozen=True)
class Search(Generic[OptionsOfSearch]):
    space: Space
    base: Layer
    known: Catalogue
    options: OptionsOfSearch
    sections: Namespace
    """Further flags of the command, such as `agent.*`."""

    @property
    def output(self) -> Path:
        return Path(str(self.options.output))

    @property
    def has_default_space(self) -> bool:
        return Path(str(self.options.space)).parts[-2:] == Path(DEFAULT_SPACE).parts

    def layer(self, settings: FlatSettings) -> Layer:
        return vary(self.base, settings, self.known, model_varies="model" in self.space.parameters)

    def config(self, settings: FlatSettings) -> RunConfig:
        return replace(resolve("fit", self.layer(settings)), wandb=self.options.wandb)

    def applies(self, name: str, settings: FlatSettings) -> bool:
        """Return whether the model of these settings has the parameter."""
        if "model" not in settings or not name.startswith("model."):
            return True
        model = find_model(str(settings["model"]), self.known)
        return name.removeprefix("model.") in default_arguments(model)


def read_search(parser: Parser, args: Sequence[str], model: str = DEFAULT_MODEL) -> Search[Any]:
    """Read a search. Its base stacks the space's command, the configs, the fixed values and the flags."""
    files, flags = split_arguments(parser.options_class.command, args)
    own = Layer()
    for layer in (files, flags):
        own.stack(layer.take([key for key in layer.values if not _belongs_to_fit(key)]))
    sections = parser.instantiate(parser.parse_layer(own))
    options = parser.options_from(sections, files)
    for flag, example in (("space", "sweeps/default.yaml"), ("output", "studies/first")):
        if not getattr(options, flag):
            raise InputError(f"The search needs --{flag}, such as --{flag} {example}.")
    if Path(options.output).is_file():
        raise InputError(f"--output {options.output} is a file. Name a folder.")
    space = read_space(Path(options.space))
    base = read_arguments("fit", space.flags)
    base.take(["wandb", "trainer.default_root_dir"])
    base.files += (options.space,)
    for layer in (files, layer_from(space.fixed), flags):
        base.stack(layer)
    pinned = [name for name in space.parameters if name in flags.values or (name == "model" and flags.model)]
    log_notes(Note("not_searched", f"{name} is given as a flag, so it is not searched.") for name in pinned)
    parameters = {name: entry for name, entry in space.parameters.items() if name not in pinned}
    space = replace(space, parameters=parameters, written={name: space.written[name] for name in parameters})
    if "model" not in space.parameters:
        base.model = base.model or model
    return Search(space, base, models_for(base), options, sections)


def check_search(search: Search[SearchOptions]) -> FlatSettings:
    """Refuse a bad key or range by name, and return settings that make a valid config."""
    parameters = search.space.parameters
    if given := [key for key in SET_BY_THE_SEARCH if key in search.base.values]:
        raise InputError(f"A search takes no --{given[0]}. Leave it out: all goes to --output.")
    if not parameters:
        raise InputError(f"{search.options.space} leaves nothing to search. Give a parameter several values.")
    for name in parameters:
        _check_name(name, search)
    models = [{"model": name} for name in parameters["model"].choices] if "model" in parameters else [{}]
    for name, parameter in parameters.items():
        usable = [model for model in models if search.applies(name, model)]
        if not usable:
            kinds = [search.known[model["model"]] for model in models]
            others = {f"model.{key}" for kind in kinds for key in default_arguments(kind)}
            raise InputError(f"None of the searched models has the setting {name}. {suggest(name, others)}")
        for value in parameter.extremes:
            if error := _refusal_of_all(search, [{**model, name: value} for model in usable]):
                _refuse_unless_curable(search, {**usable[0], name: value}, name, error)
    return _valid_settings(search, models[0])


def open_search_data(config: RunConfig, read: Reader, *parts: Part) -> WindowedData:
    """Read and announce the data of a search, and refuse them if one of these parts is empty."""
    _, data = open_training(config, read)
    for part in parts:
        data.scoring_loader(part)
    log.info(f"Read {describe_panel(data.panel)}")
    log_notes(data.panel.notes)
    return data


def _belongs_to_fit(key: str) -> bool:
    return key.startswith(("data.", "model.", "trainer.")) or key in FLAGS_OF_FIT


def _check_name(name: str, search: Search[SearchOptions]) -> None:
    if name in NO_SETTINGS:
        raise InputError(f"{name} cannot be searched. Name single settings, such as model.learning_rate.")
    within_part = str(search.base.values.get("data.lookback_within_part")).lower() == "true"
    changes_scores = {"data.lookback": within_part, "model.quantiles": search.space.score == "pinball"}
    if name in CHANGE_WHAT_IS_SCORED or changes_scores.get(name):
        remedy = "Give it one value, and run a search for each."
        raise InputError(f"{name} changes what is scored, so its trials could not be compared. {remedy}")


def _refusal_of_all(search: Search[SearchOptions], candidates: Sequence[FlatSettings]) -> InputError | None:
    refusal = None
    for settings in candidates:
        try:
            config = search.config(settings)
            if any(name.startswith("trainer.") for name in settings):
                build_trainer(config.trainer)
            return None
        except Conflict:
            return None
        except InputError as error:
            refusal = refusal or error
    return refusal


def _with_partners(search: Search[SearchOptions], settings: FlatSettings) -> list[FlatSettings]:
    """Return the settings once with each extreme value of each other parameter."""
    return [
        {**settings, name: value}
        for name, parameter in search.space.parameters.items()
        if name not in settings and search.applies(name, settings)
        for value in parameter.extremes
    ]


def _refuse_unless_curable(
    search: Search[SearchOptions], settings: FlatSettings, name: str, error: InputError
) -> None:
    """Raise the error, unless another value cures it: a plugin may refuse a pair without a Conflict."""
    model = search.known.get(str(search.layer({}).model))
    is_plugin = model is not None and not is_built_in(model)
    if is_plugin and (partners := _with_partners(search, settings)) and not _refusal_of_all(search, partners):
        return
    if name == "model" or name in (setting.name for setting in error.message.settings):
        raise InputError(f"{search.options.space} lets {name} be {settings[name]!r}. " + error.message)
    raise error


def _valid_settings(search: Search[SearchOptions], first: FlatSettings) -> FlatSettings:
    conflicts = []
    for settings in (first, *_with_partners(search, first)):
        try:
            search.config(settings)
            return settings
        except InputError as error:
            conflicts.append(error)
    raise conflicts[0]
