"""Models by their short names. A Forecaster in a file of this package needs no other registration."""

import importlib
import inspect
import pkgutil
from collections.abc import Sequence
from types import ModuleType

import lightning_modules
from datamodules.errors import InputError, suggest
from lightning_modules.forecaster import Forecaster

DEFAULT_MODEL = "ProfileMLP"
Catalogue = dict[str, type[Forecaster]]


def models(plugins: Sequence[ModuleType] = ()) -> Catalogue:
    found: Catalogue = {}
    for module in pkgutil.iter_modules(lightning_modules.__path__, "lightning_modules."):
        found |= _models_in(importlib.import_module(module.name))
    for plugin in plugins:
        if not (own := _models_in(plugin)):
            raise InputError(
                f"{plugin.__file__} has no model. It needs a subclass of metercast.NeuralForecaster with a "
                "build_network method."
            )
        if taken := [name for name in own if found.get(name, own[name]) is not own[name]]:
            raise InputError(f"{plugin.__file__} has a model {taken[0]}, but that name is taken. Rename it.")
        found |= own
    return dict(sorted(found.items(), key=lambda entry: entry[0].lower()))


def find_model(name: str, known: Catalogue) -> type[Forecaster]:
    if name not in known:
        raise InputError(f"There is no model '{name}'. {suggest(name, known)}")
    return known[name]


def settings_of(model: type[Forecaster]) -> set[str]:
    """The names of its --model.* flags: its own arguments, and those that it hands to its bases."""
    names: set[str] = set()
    for base in model.__mro__:
        if issubclass(base, Forecaster) and "__init__" in vars(base):
            _, *arguments = inspect.signature(base.__init__).parameters.values()
            names |= {each.name for each in arguments if each.kind is not each.VAR_KEYWORD}
            if all(each.kind is not each.VAR_KEYWORD for each in arguments):
                break
    return names


def abilities(known: Catalogue) -> list[list[str]]:
    """A table with a header and a row per model."""
    rows = [["Model", "Source", "Fitted by", "Covariates", "Quantiles", "Mixes meters", "Stacks"]]
    for name, model in known.items():
        paths = {"none": "shared path", "past": "own, shared path", "all": "own"}
        covariates = paths[model.reads_covariates] if model.uses_covariates() else "no"
        quantiles = {"gradients": "learned, ", "pretraining": "own, "}.get(model.fitted_by, "") + "calibrated"
        is_ours = model.__module__.startswith("lightning_modules.")
        source = model.source if is_ours else vars(model).get("source", "plugin")
        flags = (
            "yes" if flag else "no" for flag in (model.mixes_channels, getattr(model, "stackable", False))
        )
        rows.append([name, source, model.fitted_by, covariates, quantiles, *flags])
    return rows


def _models_in(module: ModuleType) -> Catalogue:
    """Those that it or its own package defines, not those that it imports from elsewhere."""
    package = module.__name__.partition(".")[0]
    return {
        member.__name__: member
        for _, member in inspect.getmembers(module, inspect.isclass)
        if issubclass(member, Forecaster) and not inspect.isabstract(member)
        if member.__module__.partition(".")[0] == package
    }
