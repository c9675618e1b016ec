"""metercast: train, test and run electrical load forecasters."""

import importlib
from typing import TYPE_CHECKING, Any

from datamodules.errors import InputError

if TYPE_CHECKING:
    from experiments.python_api import Run, fit, predict, read

__version__ = "0.1.0"
__all__ = ["InputError", "Run", "__version__", "fit", "predict", "read"]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `metercast --version` answers at once."""
    if name not in __all__:
        raise AttributeError(f"module 'metercast' has no attribute '{name}'")
    return getattr(importlib.import_module("experiments.python_api"), name)
