"""A space over a base config: what the command line of either search comes to, checked before any trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from datamodules.errors import Conflict, InputError, suggest
from datamodules.messages import log_notes
from datamodules.settings import Trait, settings_with
from hpo.spaces.space import Space, read_space
from lightning_modules.arguments import default_arguments
from lightning_modules.catalogue import DEFAULT_MODEL, Catalogue, find_model, is_built_in
from metercast.config.layers import HELP_FLAGS, Layer, layer_from, read_arguments, split_arguments
from metercast.config.parsing import ShortErrors, parser_settings
from metercast.config.resolving import resolve
from metercast.config.run_config import PLUGIN_HELP, RunConfig, WandbMode
from metercast.config.variants import models_for, vary
from metercast.training.trainers import build_trainer

CHANGE_WHAT_IS_SCORED = {f"data.{name}" for name in settings_with(Trait.READINGS | Trait.WINDOWS)}
CHANGE_WHAT_IS_SCORED |= {"trainer.limit_val_batches", "trainer.fast_dev_run"}
SET_BY_THE_SEARCH = ("ckpt_path", "trainer.default_root_dir", "refit")
NO_SETTINGS = (*SET_BY_THE_SEARCH, "config", "plugin", "wandb", "output", "data", "trainer")


@dataclass(frozen=True)
class Search:
    space: Space
    base: Layer
    rest: list[str]
    known: Catalogue
    options: Namespace
    """The command's own flags."""

    @property
    def output(self) -> Path:
        return Path(self.options.output)

    def layer(self, settings: Mapping[str, Any]) -> Layer:
        return vary(self.base, settings, self.known, model_varies="model" in self.space.parameters)

    def config(self, settings: Mapping[str, Any]) -> RunConfig:
        return replace(resolve("fit", self.layer(settings), self.rest), wandb=self.options.wandb)

    def applies(self, name: str, settings: Mapping[str, Any]) -> bool:
        """Whether the model of these settings has the parameter."""
        if "model" not in settings or not name.startswith("model."):
            return True
        return name.removeprefix("model.") in default_arguments(
            find_model(str(settings["model"]), self.known)
        )


def search_parser(command: str) -> ShortErrors:
    parser = ShortErrors(**parser_settings(command, "It also takes the flags of `metercast fit`."))
    parser.add_argument("-c", "--config", type=str | None, help="YAML files with the settings to start from.")
    parser.add_argument("--space", type=str | None, help="The search space, as W&B's sweep YAML.")
    parser.add_argument("--output", type=str | None, help="The folder for the results.")
    parser.add_argument("--timeout", type=str | None, help="Start nothing new after this long, such as 2h.")
    parser.add_argument("--wandb", type=WandbMode | None, help="Also log to W&B.")
    parser.add_argument("--plugin", type=str | None, help=PLUGIN_HELP)
    return parser


def read_search(parser: ShortErrors, args: Sequence[str], model: str = DEFAULT_MODEL) -> Search:
    """Later wins: the space's command, the configs, the space's fixed values, the flags."""
    files, flags, rest = split_arguments(args, switches=[])
    own = Layer()
    for layer in (files, flags):
        own.stack(layer.take([key for key in layer.values if not _belongs_to_fit(key)]))
    options = parser.instantiate(parser.parse_layer(own, [flag for flag in rest if flag in HELP_FLAGS]))
    for flag, example in (("space", "sweeps/default.yaml"), ("output", "studies/first")):
        if not options[flag]:
            raise InputError(f"The search needs --{flag}, such as --{flag} {example}.")
    if Path(options.output).is_file():
        raise InputError(f"--output {options.output} is a file. Name a folder.")
    space = read_space(Path(options.space))
    base, more = read_arguments(space.flags, switches=[])
    base.take(["wandb", "trainer.default_root_dir"])
    for layer in (files, layer_from(space.fixed), flags):
        base.stack(layer)
    pinned = [name for name in space.parameters if name in flags.values or (name == "model" and flags.model)]
    log_notes(f"{name} is given as a flag, so it is not searched." for name in pinned)
    space = replace(
        space,
        parameters={name: each for name, each in space.parameters.items() if name not in pinned},
        written={name: each for name, each in space.written.items() if name not in pinned},
    )
    if "model" not in space.parameters:
        base.model = base.model or model
    return Search(space, base, [*more, *rest], models_for(base), options)


def check_search(search: Search) -> dict[str, Any]:
    """Refuses a bad key or range by name. Returns settings that make a valid config."""
    parameters = search.space.parameters
    if given := [key for key in SET_BY_THE_SEARCH if key in search.base.values]:
        raise InputError(f"A search takes no --{given[0]}. Leave it out: all goes to --output.")
    if not parameters:
        raise InputError(f"{search.options.space} leaves nothing to search. Give a parameter several values.")
    for name in parameters:
        _check_name(name, search)
    models = [{"model": name} for name in parameters["model"].choices] if "model" in parameters else [{}]
    for name, parameter in parameters.items():
        usable = [each for each in models if search.applies(name, each)]
        if not usable:
            others = {
                f"model.{key}" for each in models for key in default_arguments(search.known[each["model"]])
            }
            raise InputError(f"None of the searched models has the setting {name}. {suggest(name, others)}")
        for value in parameter.extremes:
            if error := _refusal_of_all(search, [{**each, name: value} for each in usable]):
                _refuse_unless_a_partner_helps(search, {**usable[0], name: value}, name, error)
    return _valid_settings(search, models[0])


def _belongs_to_fit(key: str) -> bool:
    return key.startswith(("data.", "model.", "trainer.")) or key in (
        *SET_BY_THE_SEARCH,
        *("seed_everything", "init_from", "plugin", "report"),
    )


def _check_name(name: str, search: Search) -> None:
    if name in NO_SETTINGS:
        raise InputError(f"{name} cannot be searched. Name single settings, such as model.learning_rate.")
    within_part = str(search.base.values.get("data.lookback_within_part")).lower() == "true"
    if (
        name in CHANGE_WHAT_IS_SCORED
        or (name == "data.lookback" and within_part)
        or (name == "model.quantiles" and search.space.score == "pinball")
    ):
        raise InputError(
            f"{name} changes what is scored, so its trials could not be compared. Give it one value, "
            "and run a search for each."
        )


def _refusal_of_all(search: Search, candidates: Sequence[Mapping[str, Any]]) -> InputError | None:
    refusal = None
    for settings in candidates:
        try:
            config = search.config(settings)
            if any(name.startswith("trainer.") for name in settings):
                build_trainer(config.trainer)
        except Conflict:
            return None
        except InputError as error:
            refusal = refusal or error
        else:
            return None
    return refusal


def _with_partners(search: Search, settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The settings with each value of one other parameter."""
    return [
        {**settings, name: value}
        for name, parameter in search.space.parameters.items()
        if name not in settings and search.applies(name, settings)
        for value in parameter.extremes
    ]


def _refuse_unless_a_partner_helps(
    search: Search, settings: Mapping[str, Any], name: str, error: InputError
) -> None:
    """A plugin may refuse a combination without calling it one."""
    model = search.known.get(str(search.layer({}).model))
    is_plugin = model is not None and not is_built_in(model)
    if is_plugin and (partners := _with_partners(search, settings)) and not _refusal_of_all(search, partners):
        return
    if f"--{name}" in str(error) or name == "model":
        raise InputError(f"{search.options.space} lets {name} be {settings[name]!r}. {error}")
    raise error


def _valid_settings(search: Search, first: dict[str, Any]) -> dict[str, Any]:
    conflicts = []
    for settings in (first, *_with_partners(search, first)):
        try:
            search.config(settings)
        except InputError as error:
            conflicts.append(error)
        else:
            return settings
    raise conflicts[0]
