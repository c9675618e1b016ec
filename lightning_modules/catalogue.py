"""Models by their short names. A Forecaster in a file of `models` needs no other registration."""

import importlib
import inspect
import pkgutil
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from metercast.datamodules.errors import InputError, suggest
from metercast.lightning_modules import models as built_in
from metercast.lightning_modules.forecaster import Forecaster

DEFAULT_MODEL = "Blend"
GENERAL_MODEL, PRETRAINED_MODEL = "ProfileMLP", "DayTransformer"
"""The default blends them. The first serves every setting, so it stands in where the second cannot."""
Catalogue = dict[str, type[Forecaster]]


def models(plugins: Sequence[ModuleType | type[Forecaster]] = ()) -> Catalogue:
    found: Catalogue = {}
    for module in pkgutil.iter_modules(built_in.__path__, f"{built_in.__name__}."):
        found |= _models_in(importlib.import_module(module.name))
    for plugin in plugins:
        place = plugin.__file__ if isinstance(plugin, ModuleType) else plugin.__module__
        if not (added := _models_in(plugin)):
            raise InputError(
                f"{place} has no model. It needs a subclass of metercast.NeuralForecaster with a "
                "build_network method."
            )
        if taken := [name for name, model in added.items() if found.get(name, model) is not model]:
            raise InputError(f"{place} has a model {taken[0]}, but that name is taken. Rename it.")
        found |= added
    return dict(sorted(found.items(), key=lambda entry: entry[0].lower()))


def is_built_in(model: type[Forecaster]) -> bool:
    return model.__module__.startswith(built_in.__name__)


def find_model(name: str, known: Catalogue) -> type[Forecaster]:
    if name not in known:
        raise InputError(f"There is no model '{name}'. {suggest(name, known)}")
    return known[name]


def abilities(known: Catalogue) -> list[list[str]]:
    """Return a table with a header and a row per model."""
    rows = [["Model", "Source", "Fitted by", "Covariates", "Quantiles", "Mixes meters", "Stacks"]]
    for name, model in known.items():
        paths = {"none": "shared path", "past": "own, shared path", "all": "own"}
        covariates = paths[model.reads_covariates] if model.uses_covariates() else "no"
        quantiles = {"gradients": "learned, ", "pretraining": "own, "}.get(model.fitted_by, "") + "calibrated"
        source = model.source if is_built_in(model) else vars(model).get("source", "plugin")
        flags = (model.mixes_channels, getattr(model, "stackable", False))
        answers = ["yes" if flag else "no" for flag in flags]
        rows.append([name, source, model.fitted_by, covariates, quantiles, *answers])
    return rows


def _models_in(source: ModuleType | type[Forecaster]) -> Catalogue:
    """Return the class itself, or the models that a module's own package defines."""
    classes: list[Any] = [source]
    if isinstance(source, ModuleType):
        package, members = source.__name__.partition(".")[0], inspect.getmembers(source, inspect.isclass)
        classes = [member for _, member in members if member.__module__.partition(".")[0] == package]
    forecasters = [kind for kind in classes if issubclass(kind, Forecaster)]
    return {kind.__name__: kind for kind in forecasters if not inspect.isabstract(kind)}
