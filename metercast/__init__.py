"""metercast: train, test and run electrical load forecasters."""

import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from datamodules.batch import Batch, Dimensions
    from datamodules.datamodule import LoadDataModule
    from datamodules.errors import InputError
    from lightning_modules.forecaster import Forecaster
    from lightning_modules.neural import NeuralForecaster
    from metercast import models
    from metercast.api import Model, Run, compare, fit, load, predict, read

__version__ = "0.1.0"
__all__ = [
    "Batch", "Dimensions", "Forecaster", "InputError", "LoadDataModule", "Model", "NeuralForecaster", "Run",
    "__version__", "compare", "fit", "load", "models", "predict", "read",
]  # fmt: skip

_HOMES = {
    **dict.fromkeys(("Batch", "Dimensions"), "datamodules.batch"),
    **dict.fromkeys(("Model", "Run", "compare", "fit", "load", "predict", "read"), "metercast.api"),
    "Forecaster": "lightning_modules.forecaster",
    "InputError": "datamodules.errors",
    "LoadDataModule": "datamodules.datamodule",
    "NeuralForecaster": "lightning_modules.neural",
}


def __getattr__(name: str) -> Any:
    """Import each name on its first use, so that `metercast --version` answers at once."""
    if name == "models":
        return importlib.import_module("metercast.models")
    if name not in _HOMES:
        raise AttributeError(f"module 'metercast' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__


def _refuse_shadows(*packages: str) -> None:
    """Name a file of the user's that Python finds in place of one of our other top-level packages."""
    for name in packages:
        spec = importlib.util.find_spec(name)
        found = spec and Path(spec.origin or next(iter(spec.submodule_search_locations or ())))
        if found and found.resolve() != Path(__file__).resolve().parents[1] / name / "__init__.py":
            raise ImportError(
                f"{found} hides metercast's own package '{name}'. Rename or move it.", name=name
            )


_refuse_shadows("datamodules", "lightning_modules", "strategies")
