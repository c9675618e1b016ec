"""metercast: train, test and run electrical load forecasters."""

import importlib
import sys
import zoneinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from metercast import models
    from metercast.api import Model, Run, backtest, compare, explain, fit, load, monitor, predict, read
    from metercast.datamodules.batch import Batch, Dimensions
    from metercast.datamodules.datamodule import LoadDataModule
    from metercast.datamodules.errors import InputError
    from metercast.lightning_modules.forecaster import Forecaster
    from metercast.lightning_modules.neural import NeuralForecaster

__version__ = "0.2.0"
__all__ = [
    "Batch", "Dimensions", "Forecaster", "InputError", "LoadDataModule", "Model", "NeuralForecaster", "Run",
    "__version__", "backtest", "compare", "explain", "fit", "load", "models", "monitor",
    "predict", "read",
]  # fmt: skip

# An old database of the system would win over the pinned tzdata, and shift some zones by an hour.
zoneinfo.reset_tzpath(())
zoneinfo.ZoneInfo.clear_cache()
if pandas_zones := sys.modules.get("pandas._libs.tslibs.timezones"):
    # pandas keeps the clock changes of the zones that it has used, which it read through another class.
    pandas_zones.dst_cache.clear()
    importlib.import_module("zoneinfo._zoneinfo").ZoneInfo.clear_cache()

# In a checkout, datamodules/, lightning_modules/, strategies/ and hpo/ lie beside this folder, not inside it.
if not Path(__file__).with_name("datamodules").exists():
    __path__.append(str(Path(__file__).parents[1]))

_HOMES = {
    **dict.fromkeys(("Batch", "Dimensions"), "metercast.datamodules.batch"),
    **dict.fromkeys(("Model", "Run", "load", "predict", "explain"), "metercast.api"),
    **dict.fromkeys(("read", "fit", "backtest", "compare", "monitor"), "metercast.api"),
    "Forecaster": "metercast.lightning_modules.forecaster",
    "InputError": "metercast.datamodules.errors",
    "LoadDataModule": "metercast.datamodules.datamodule",
    "NeuralForecaster": "metercast.lightning_modules.neural",
}


def __getattr__(name: str) -> Any:
    """Import each name on its first use, so that `metercast --version` answers at once."""
    if name in ("models", "spark"):
        return importlib.import_module(f"metercast.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'metercast' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
