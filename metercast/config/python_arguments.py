"""From the arguments of the Python functions to a RunConfig."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from metercast.config.layers import Layer, layer_from
from metercast.config.lightning_cli import resolve
from metercast.config.run_config import RunConfig
from metercast.config.yaml_files import read_config, upgraded
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.limits import check_nesting
from metercast.datamodules.parsing import setting_of
from metercast.lightning_modules.arguments import changed_arguments, plain_arguments
from metercast.lightning_modules.catalogue import is_built_in
from metercast.lightning_modules.forecaster import Forecaster


def layer_of_config(config: Any) -> Layer:
    """Stack one or several YAML files, or dictionaries of the same form."""
    layer = Layer()
    for entry in [config] if isinstance(config, str | os.PathLike | Mapping) else config:
        if isinstance(entry, Mapping):
            check_nesting(entry, "A config")
            layer.stack(layer_from(upgraded({**entry, **plain_arguments(entry)}, "A config", "config")))
        else:
            layer.stack(read_config(Path(entry)))
    return layer


def layer_of_model(model: object) -> tuple[Layer, type[Forecaster] | None]:
    """Return the settings of a model's name, class or instance, and its class if that is the user's."""
    if model is None or isinstance(model, str):
        return Layer(model), None
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, Forecaster):
        raise InputError(
            f"{kind.__name__} is no metercast.Forecaster. Subclass metercast.NeuralForecaster, or train a "
            "plain LightningModule with a Trainer and metercast.LoadDataModule."
        )
    arguments = changed_arguments(kind, model.hparams) if isinstance(model, Forecaster) else {}
    if unstorable := arguments.keys() - plain_arguments(arguments).keys():
        raise InputError(
            f"A checkpoint cannot hold {list_names(unstorable)}. Give the model numbers, text or lists."
        )
    values = {f"model.{name}": value for name, value in arguments.items()}
    return Layer(kind.__name__, values), None if is_built_in(kind) else kind


def resolve_python(command: str, layer: Layer, plugins: Sequence[Any]) -> RunConfig:
    """`plugins` are files, modules and classes, or None. Callbacks and loggers may be given as objects."""
    for key, value in layer.values.items():
        check_nesting(value, setting_of(key))
    plain = plain_arguments({key: layer.values[key] for key in layer.values if not key.startswith("data.")})
    layer = replace(layer, values=layer.values | plain)
    objects = layer.take([key for key in layer.values if key.startswith("trainer.") and key not in plain])
    if files := [str(plugin) for plugin in plugins if plugin and not isinstance(plugin, type)]:
        layer.values["plugin"] = files
    config = resolve(command, layer, classes=[plugin for plugin in plugins if isinstance(plugin, type)])
    return replace(config, trainer={**config.trainer, **objects.section("trainer")})
