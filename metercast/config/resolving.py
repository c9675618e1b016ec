"""From a layer of settings, and any checkpoint that it names, to a RunConfig."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from metercast.config.default_model import choose_model
from metercast.config.layers import HELP_FLAGS, Layer, layer_from, read_arguments
from metercast.config.lightning_cli import CommandLine
from metercast.config.memory import check_model_fits
from metercast.config.plugins import import_plugin, take_plugins
from metercast.config.run_config import SWITCHES, RunConfig
from metercast.config.sweep_runs import current_sweep
from metercast.config.variants import drop_foreign_settings
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.notes import log_notes
from metercast.datamodules.preparation.inheritance import (
    in_steps,
    settings_for_fine_tuning,
    settings_for_use,
    settings_under,
)
from metercast.datamodules.settings import DataSettings, Trait, absolute
from metercast.lightning_modules.catalogue import GENERAL_MODEL, PRETRAINED_MODEL, Catalogue, models
from metercast.lightning_modules.checkpoints import Checkpoint, read_checkpoint
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.pretrained.weights import LATEST, names_weights, read_weights
from metercast.lightning_modules.transfer import FINE_TUNING_SHARE
from metercast.storage.run_folder import RunFolder, dump_config

NAMING_CLASSES = ("callbacks", "logger", "plugins", "strategy", "profiler", "accelerator")
"""The Trainer's arguments that may name a class to import."""
SCORED_PARTS = {"validate": "validation", "test": "test"}


def parse_command(command: str, args: Sequence[str]) -> RunConfig | None:
    """Return a command line's config, or None if all that it asks is to print it."""
    config = resolve(command, *read_arguments(args, SWITCHES))
    if config.print_config:
        print(dump_config(config.to_plain()), end="")
        return None
    if command in SCORED_PARTS:
        _check_folder_of_scores(config, SCORED_PARTS[command])
    return config


def resolve(
    command: str, given: Layer, rest: Sequence[str] = (), classes: Sequence[type[Forecaster]] = ()
) -> RunConfig:
    """`rest` are the flags that only the parser understands, and `classes` are models that need no plugin."""
    given = given.copy()
    if set(HELP_FLAGS) & set(rest):
        given.take(["ckpt_path", "init_from"])
    elif not _take_weights(command, given) and command != "fit" and given.values.get("ckpt_path") is None:
        raise InputError(f"{command} needs a trained model. Add --ckpt_path RUN/checkpoints/best.ckpt.")
    checkpoint, source = _read_checkpoints(command, given)
    plugins = take_plugins(given)
    known = models([*map(import_plugin, plugins), *classes])
    stored = checkpoint or source
    layer = (
        _stored_layer(stored, given, known, resumes=command == "fit" and not source) if stored else Layer()
    )
    if source and "model.learning_rate" in layer.values:
        layer.values["model.learning_rate"] *= FINE_TUNING_SHARE
    # A Trainer's checkpoint may list an argument that its class fixes.
    ignored = ["wandb", "init_from", "refit", "report", *(layer.values.keys() - given.values.keys())]
    layer.stack(given)
    sweep = current_sweep() if command == "fit" else None
    if command == "fit" and not (stored or sweep or set(HELP_FLAGS) & set(rest)):
        choose_model(layer)
    layer.model = layer.model or GENERAL_MODEL
    if sweep and "model" in sweep.parameters:
        dropped = drop_foreign_settings(layer, known)
        log_notes(f"{layer.model} has no setting --{key}, so this run ignores it." for key in dropped)
    parsed = CommandLine(command, layer, rest, known, ignored)
    has_quantiles = bool(layer.values.get("model.quantiles"))
    config = parsed.run_config(
        _data_settings(command, given.section("data"), checkpoint, source, has_quantiles)
    )
    quantiles = config.model.build().quantiles  # Building it checks its arguments.
    if checkpoint and command == "fit":
        checkpoint.check_quantiles(quantiles)
    if checkpoint and given.section("model"):
        check_model_fits(config.model.build(), checkpoint.trained_on, training=False)
    config = replace(config, plugins=tuple(plugins), config_files=given.files)
    return replace(config, checkpoint=checkpoint, source=source)


def _take_weights(command: str, given: Layer) -> bool:
    """Set the pretrained model if weights are named in place of a checkpoint, or if neither is."""
    key, values = "init_from" if command == "fit" else "ckpt_path", given.values
    name, is_free = values.get(key), given.model in (None, PRETRAINED_MODEL)
    if name is None and is_free and command in ("validate", "test", "predict"):
        if not values.get("data.path"):
            remedy = "Add --ckpt_path RUN/checkpoints/best.ckpt, --data.path FILE, or both."
            raise InputError(f"{command} needs a checkpoint or data. {remedy}")
        name = values.get("model.weights") or LATEST
    elif name is None or not names_weights(str(name)):
        return False
    if command == "export" or values.get("refit_every"):
        remedy = f"Make one with `metercast fit --init_from {name}`."
        raise InputError(
            f"{'export' if command == 'export' else '--refit_every'} needs a checkpoint. {remedy}"
        )
    if not is_free:
        raise InputError(f"The weights {name} are a {PRETRAINED_MODEL}'s. Leave out --model.")
    weights, given.model = read_weights(str(name)), PRETRAINED_MODEL
    values.pop(key, None)
    values |= {"model.weights": weights.name, "model.width": weights.width, "model.blocks": weights.blocks}
    if command != "fit":
        values.setdefault("model.quantiles", [0.1, 0.9])
    return True


def _check_folder_of_scores(config: RunConfig, part: str) -> None:
    """Refuse a folder in which the scores would overwrite something of the user's."""
    folder = RunFolder.choose(config.folder, part)
    folder = RunFolder(folder.path / part) if folder.holds_a_model else folder
    files = [folder.config, *folder.results]
    folder.check_overwrites(files, config.input_files)
    if config.output and absolute(config.output) in (absolute(str(file)) for file in files):
        raise InputError(f"--output {config.output} is where the scores go. Choose another name.")


def _read_checkpoints(command: str, given: Layer) -> tuple[Checkpoint | None, Checkpoint | None]:
    """Return the checkpoint to use or resume, and the one to fine-tune."""
    path, start = given.values.get("ckpt_path"), given.values.get("init_from") if command == "fit" else None
    if not path:
        return None, read_checkpoint(Path(start), "--init_from") if start else None
    checkpoint = read_checkpoint(Path(path))
    if start and absolute(start) != checkpoint.config.get("init_from"):
        raise InputError(
            "--ckpt_path resumes a run, and --init_from starts a new one. Give only one of them."
        )
    return checkpoint, None


def _data_settings(
    command: str,
    given: Mapping[str, object],
    checkpoint: Checkpoint | None,
    source: Checkpoint | None,
    has_quantiles: bool,
) -> DataSettings:
    if stored := checkpoint or source:
        given = in_steps(given, stored.trained_on.steps_per_day)
    if checkpoint and command == "fit":
        return settings_under(checkpoint.trained_on.settings, given, Trait.SHAPE | Trait.FIXED | Trait.TIMING)
    if checkpoint:
        return settings_for_use(checkpoint.trained_on, given, calibrated=has_quantiles)
    return (
        settings_for_fine_tuning(source.trained_on.settings, given)
        if source
        else DataSettings().updated(given)
    )


def _stored_layer(checkpoint: Checkpoint, given: Layer, known: Catalogue, resumes: bool) -> Layer:
    """Return a checkpoint's settings, but for the data's. Nothing that it names is ever imported."""
    config = checkpoint.config
    keys = ("seed_everything", "model", *(("trainer", "refit", "init_from") if resumes else ()))
    stored = layer_from({key: value for key, value in config.items() if key in keys})
    if stored.model not in known:
        plugins = list_names(config.get("plugin", ()))
        raise InputError(
            f"{checkpoint.path} holds a {stored.model}, which came from "
            f"{f'the plugin {plugins}' if plugins else 'outside metercast'}. If you trust it, add "
            "--plugin with the code that defines it."
        )
    for key in (f"trainer.{name}" for name in NAMING_CLASSES):
        value = stored.values.get(key)
        is_plain = value is None or isinstance(value, bool) or re.fullmatch(r"\w+", str(value))
        if not is_plain and key not in given.values:
            raise InputError(
                f"{checkpoint.path} names classes for --{key}, and a checkpoint may import nothing. If you "
                "trust it, add --config with the run's config.yaml."
            )
    if given.model not in (None, stored.model):
        raise InputError(f"The checkpoint holds a {stored.model}, not a {given.model}. Leave out --model.")
    return stored
