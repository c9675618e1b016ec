"""metercast: train, test and run electrical load forecasters."""

import importlib
from typing import TYPE_CHECKING, Any

from datamodules.errors import InputError

if TYPE_CHECKING:
    from datamodules.batch import Batch, Dimensions
    from experiments.python_api import Model, Run, compare, fit, load, predict, read
    from lightning_modules.forecaster import Forecaster
    from lightning_modules.neural import NeuralForecaster

__version__ = "0.1.0"
__all__ = [
    "Batch",
    "Dimensions",
    "Forecaster",
    "InputError",
    "Model",
    "NeuralForecaster",
    "Run",
    "__version__",
    "compare",
    "fit",
    "load",
    "predict",
    "read",
]

_HOMES = {
    **dict.fromkeys(("Batch", "Dimensions"), "datamodules.batch"),
    **dict.fromkeys(("Model", "Run", "compare", "fit", "load", "predict", "read"), "experiments.python_api"),
    "Forecaster": "lightning_modules.forecaster",
    "NeuralForecaster": "lightning_modules.neural",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `metercast --version` answers at once."""
    if name not in _HOMES:
        raise AttributeError(f"module 'metercast' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)
