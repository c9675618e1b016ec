"""What a run cost."""

import sys

from lightning_modules.forecaster import Forecaster


def measure_cost(model: Forecaster, fit_seconds: float | None) -> dict[str, float | None]:
    return {
        "fit_seconds": None if fit_seconds is None else round(fit_seconds, 3),
        "parameters": model.parameter_count(),
        "peak_memory_mb": _peak_memory_mb(),
    }


def _peak_memory_mb() -> float | None:
    """The largest resident size of this process so far."""
    if sys.platform == "win32":
        return None
    import resource

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 2**20, 1)
