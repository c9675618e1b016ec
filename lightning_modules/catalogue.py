"""Models by their short names. A Forecaster in a file of this package needs no other registration."""

import importlib
import inspect
import pkgutil

import lightning_modules
from datamodules.errors import InputError, suggest
from lightning_modules.forecaster import Forecaster

DEFAULT_MODEL = "ProfileMLP"


def models() -> dict[str, type[Forecaster]]:
    found = {}
    for module in pkgutil.iter_modules(lightning_modules.__path__, "lightning_modules."):
        for name, member in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            if issubclass(member, Forecaster) and not inspect.isabstract(member):
                found[name] = member
    return dict(sorted(found.items()))


def find_model(name: str) -> type[Forecaster]:
    known = models()
    if name not in known:
        raise InputError(f"There is no model '{name}'. {suggest(name, known)}")
    return known[name]
