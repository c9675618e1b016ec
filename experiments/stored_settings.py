"""How the settings that a command is given combine with those of a checkpoint."""

import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from datamodules.errors import InputError, list_names
from datamodules.readers.documents import find_files
from datamodules.settings import DataSettings, absolute
from experiments.checkpoints import Checkpoint
from experiments.config import Layer, layer_from
from experiments.terminal import say_notes
from lightning_modules.catalogue import Catalogue

FIXED_BY_CHECKPOINT = ("strategy", "lookback", "horizon", "calendar_features", "scaler")
FIXED_BY_SOURCE = ("lookback", "horizon", "calendar_features")
STORED = ("seed_everything", "data", "model", "init_from")
NAME_CLASSES = [
    f"trainer.{name}" for name in ("callbacks", "logger", "plugins", "strategy", "profiler", "accelerator")
]
FINE_TUNING_SHARE = 0.25
"""Of the usual steps, and of the source's learning rate."""

ABOUT_ONE_FILE = (
    "series",
    "exclude",
    "time_column",
    "series_column",
    "load_columns",
    "channels",
    "first_timestamp",
    "split",
)
ABOUT_ONE_RUN = ("batch_size", "stride", "folds", "fold", "training_days")


def stored_layer(
    checkpoint: Checkpoint, given: Layer, known: Catalogue, fixed: Sequence[str], with_trainer: bool
) -> Layer:
    """Refuses flags that contradict the weights. A plugin that the checkpoint names is never imported."""
    config = checkpoint.config
    stored = layer_from(
        {
            key: value
            for key, value in config.items()
            if key in (*STORED, *(("trainer", "refit") if with_trainer else ()))
        }
    )
    if stored.model not in known and (plugins := config.get("plugin")):
        raise InputError(
            f"{checkpoint.path} holds a {stored.model}, which came from the plugin {list_names(plugins)}. "
            "If you trust it, add --plugin with that file or module."
        )
    for key in NAME_CLASSES:
        value = stored.values.get(key)
        is_plain = value is None or isinstance(value, bool) or re.fullmatch(r"\w+", str(value))
        if not is_plain and key not in given.values:
            raise InputError(
                f"{checkpoint.path} names classes for --{key}, and a checkpoint may import nothing. If you "
                "trust it, add --config with the run's config.yaml."
            )
    if given.model not in (None, stored.model):
        raise InputError(f"The checkpoint holds a {stored.model}, not a {given.model}. Leave out --model.")
    for name in fixed:
        key = f"data.{name}"
        trained = stored.values.get(key, getattr(DataSettings, name))
        if given.values.get(key) is None:
            given.values.pop(key, None)
        elif str(given.values[key]) != str(trained):
            raise InputError(
                f"The checkpoint was trained with --{key} {trained}, not {given.values[key]}. "
                "Leave the flag out, or train a new model."
            )
    return stored


def check_quantiles(stored: Layer, given: Layer) -> None:
    """They are learned and calibrated by `fit`."""
    trained = stored.values.get("model.quantiles") or []
    try:
        wanted = yaml.safe_load(str(given.values.get("model.quantiles", trained) or []))
        differ = set(wanted) != set(trained)
    except (yaml.YAMLError, TypeError):
        return  # The parser says what is wrong with it.
    if differ:
        raise InputError(
            "The checkpoint was trained "
            f"{f'with --model.quantiles {trained}' if trained else 'without quantiles'}. "
            "Leave the flag out, or fit again with it."
        )


def check_timing(stored: Layer, given: Layer, fixed: bool) -> None:
    """Quantiles are calibrated for one timing. Otherwise any serves that the network's output covers."""
    for key in ("data.issue_time", "data.delay"):
        trained = stored.values.get(key)
        if given.values.get(key, trained) != trained and (fixed or stored.values.get("model.quantiles")):
            raise InputError(
                f"The checkpoint was trained {f'with --{key} {trained}' if trained else f'without --{key}'}. "
                "Leave the flag out, or fit again with it."
            )


def prepare_fine_tuning(stored: Layer, given: Layer) -> None:
    if "model.learning_rate" in stored.values:
        stored.values["model.learning_rate"] *= FINE_TUNING_SHARE
    dropped = [
        *ABOUT_ONE_RUN,
        *((*ABOUT_ONE_FILE, "start", "end") if _is_another_file(stored, given) else ()),
    ]
    for key in ("init_from", *(f"data.{name}" for name in dropped)):
        stored.values.pop(key, None)


def _is_another_file(stored: Layer, given: Layer) -> bool:
    """Not the same one, nor that one moved to another folder."""
    if not given.values.get("data.path"):
        return False
    new, old = (Path(absolute(str(layer.values["data.path"]))) for layer in (given, stored))
    return new != old and (new.name != old.name or old.exists())


def combine_sources(stored: Layer, given: Layer) -> None:
    """Changes both layers, so that `given` can then be stacked on `stored` as usual."""
    if added := given.values.get("data.covariates"):
        new = {absolute(str(path)) for path in added}
        earlier = [path for path in stored.values.get("data.covariates") or () if path not in new]
        gone = [path for path in earlier if not find_files(path)]
        say_notes(f"The checkpoint's covariate file {path} is gone, so the others must do." for path in gone)
        given.values["data.covariates"] = [path for path in earlier if path not in gone] + added
    holidays = stored.values.get("data.holidays")
    if holidays and not find_files(holidays):
        stored.values["data.holidays"] = None  # The checkpoint holds its dates.
    if (
        stored.values.get("data.meters")
        and not stored.values.get("data.covariates")
        and not find_files(stored.values["data.meters"])
    ):
        stored.values["data.meters"] = None  # And its groups.
    if _is_another_file(stored, given):
        # The period that was cut from the training file says nothing about another, nor does its size.
        stored.values.update({"data.start": None, "data.end": None, "data.cache": None})
