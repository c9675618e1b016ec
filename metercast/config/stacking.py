"""Put the given settings on top of those that a checkpoint or the pretrained weights bring."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from metercast.config.flags import HELP_KEYS
from metercast.config.layers import Layer, layer_from
from metercast.config.options import ExportOptions, FitOptions, Options, ServeOptions, ValidateOptions
from metercast.config.plugins import import_plugin, take_plugins
from metercast.config.sweep_runs import current_sweep
from metercast.config.variants import drop_foreign_settings
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.preparation.inheritance import (
    in_steps,
    settings_for_fine_tuning,
    settings_for_use,
    settings_under,
)
from metercast.datamodules.settings import DataSettings, Trait, absolute
from metercast.lightning_modules.catalogue import DEFAULT_MODEL, PRETRAINED_MODEL, Catalogue, models
from metercast.lightning_modules.checkpoints import Checkpoint, read_checkpoint
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.pretrained.weights import LATEST, names_weights, read_weights
from metercast.lightning_modules.transfer import FINE_TUNING_SHARE
from metercast.storage.run_folder import RunFolder

NAMING_CLASSES = ("callbacks", "logger", "plugins", "strategy", "profiler", "accelerator")
"""The Trainer's arguments that may name a class to import."""
PRETRAINED_QUANTILES = [0.1, 0.9]


@dataclass(frozen=True)
class StackedSettings:
    """All of a command's settings before they are parsed, and what they came from."""

    layer: Layer
    """The settings, with the model named. Of the data's it has only those that were given."""
    trains: bool
    models: Catalogue
    plugins: tuple[str, ...]
    checkpoint: Checkpoint | None
    """The checkpoint to use or to resume."""
    source: Checkpoint | None
    """The checkpoint to fine-tune."""

    def data_settings(self, keeps_timing: bool) -> DataSettings:
        given: Mapping[str, object] = self.layer.section("data")
        if not (stored := self.checkpoint or self.source):
            return DataSettings().updated(given)
        trained = stored.trained_on
        given = in_steps(given, trained.steps_per_day)
        if self.source:
            return settings_for_fine_tuning(trained.settings, given)
        if self.trains:
            return settings_under(trained.settings, given, Trait.SHAPE | Trait.FIXED | Trait.TIMING)
        return settings_for_use(trained, given, calibrated=keeps_timing)


def stack_settings(
    kind: type[Options], given: Layer, classes: Sequence[type[Forecaster]] = ()
) -> StackedSettings:
    given, trains = given.copy(), kind is FitOptions
    if given.values.keys() & set(HELP_KEYS):
        given.take(["ckpt_path", "init_from"])
    else:
        _choose_weights(kind, given)
    checkpoint, source = _read_checkpoints(kind, given)
    plugins = take_plugins(given)
    known, layer = models([*map(import_plugin, plugins), *classes]), Layer()
    if stored := checkpoint or source:
        layer = _stored_layer(stored, given, known, resumes=trains and not source)
    if source and "model.learning_rate" in layer.values:
        layer.values["model.learning_rate"] *= FINE_TUNING_SHARE
    layer.stack(given)
    if trains and not layer.model and not layer.values.get("data.folds"):
        # Whoever names a model is likely comparing it, and whoever names none wants the best forecast.
        layer.values.setdefault("refit", True)
    layer.model = layer.model or DEFAULT_MODEL
    if trains and (sweep := current_sweep()) and "model" in sweep.parameters:
        for key in drop_foreign_settings(layer, known):
            text = Message(
                "{model} has no {key}, so this run ignores it.", model=layer.model, key=Setting(key)
            )
            log_notes([Note("setting_ignored", text)])
    return StackedSettings(layer, trains, known, tuple(plugins), checkpoint, source)


def _choose_weights(kind: type[Options], given: Layer) -> None:
    """Set the pretrained model where weights are named in place of a checkpoint, or where neither is."""
    key, values = "init_from" if kind is FitOptions else "ckpt_path", given.values
    name, is_free = values.get(key), given.model in (None, PRETRAINED_MODEL)
    if name is None and kind is not FitOptions:
        if kind is ExportOptions or not is_free:
            problem = "{name} needs a trained model. Add {option.ckpt_path} with a run's folder."
            raise InputError(Message(problem, name=kind.command if is_free else given.model))
        if kind is not ServeOptions and not values.get("data.path"):
            problem = "{name} needs a model or data. Add {option.ckpt_path}, {data.path:FILE}, or both."
            raise InputError(Message(problem, name=kind.command))
        name = values.get("model.weights") or LATEST
    elif name is None or not names_weights(str(name)):
        return
    if kind is ExportOptions or values.get("refit_every"):
        subject = "export" if kind is ExportOptions else Setting("option.refit_every")
        problem = "{subject} needs a checkpoint. Make one by {command.fit} with {option.init_from:{name}}."
        raise InputError(Message(problem, subject=subject, name=name))
    if not is_free:
        problem = "The weights {name} are a {model}'s. Leave out {option.model}."
        raise InputError(Message(problem, name=name, model=PRETRAINED_MODEL))
    weights, given.model = read_weights(str(name)), PRETRAINED_MODEL
    values.pop(key, None)
    values |= {f"model.{setting}": value for setting, value in weights.settings.items()}
    if kind is not FitOptions:
        values.setdefault("model.quantiles", PRETRAINED_QUANTILES)


def _read_checkpoints(kind: type[Options], given: Layer) -> tuple[Checkpoint | None, Checkpoint | None]:
    """Return the checkpoint to use or resume, and the one to fine-tune. A run's folder stands for one."""
    values = given.values
    for key in ("ckpt_path", "init_from"):
        if values.get(key) and (run := RunFolder(Path(values[key]))).holds_a_model:
            is_scored = key == "init_from" or issubclass(kind, ValidateOptions)
            values[key] = str(
                run.best if is_scored else run.last if kind is FitOptions else run.for_daily_use
            )
    path, start = values.get("ckpt_path"), values.get("init_from") if kind is FitOptions else None
    if not path:
        return None, read_checkpoint(Path(start), "init_from") if start else None
    checkpoint = read_checkpoint(Path(path))
    if start and absolute(start) != checkpoint.config.get("init_from"):
        raise InputError(
            Message(
                "{option.ckpt_path} resumes a run, and {option.init_from} starts a new one. "
                "Give only one of them."
            )
        )
    return checkpoint, None


def _stored_layer(checkpoint: Checkpoint, given: Layer, known: Catalogue, resumes: bool) -> Layer:
    """Return a checkpoint's settings, but for the data's. Nothing that it names is ever imported."""
    config = checkpoint.config
    keys = ["seed_everything", "model", *(("trainer", "init_from") if resumes else ())]
    if resumes and not RunFolder(checkpoint.path.absolute().parent.parent).final.exists():
        keys.append("refit")
    stored = layer_from({key: value for key, value in config.items() if key in keys})
    if stored.model not in known:
        plugins = list_names(config.get("plugin", ()))
        origin = f"the plugin {plugins}" if plugins else "outside metercast"
        raise InputError(
            f"{checkpoint.path} holds a {stored.model}, which came from {origin}. "
            + Message("If you trust it, add {option.plugin} with the code that defines it.")
        )
    for key in (f"trainer.{name}" for name in NAMING_CLASSES):
        value = stored.values.get(key)
        is_plain = value is None or isinstance(value, bool) or re.fullmatch(r"\w+", str(value))
        if not is_plain and key not in given.values:
            raise InputError(
                Message(
                    "{path} names classes for {key}, and a checkpoint may import nothing. If you trust it, "
                    "add {option.config} with the run's config.yaml.",
                    path=checkpoint.path,
                    key=Setting(key),
                )
            )
    if given.model not in (None, stored.model):
        problem = f"The checkpoint holds a {stored.model}, not a {given.model}. "
        raise InputError(problem + Message("Leave out {option.model}."))
    return stored
