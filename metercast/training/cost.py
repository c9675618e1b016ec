"""What a run cost: time, memory, and an estimate of its energy."""

import logging
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from metercast.datamodules import ranks
from metercast.lightning_modules.forecaster import Forecaster

WORLD_GRAMS_PER_KWH = 475
"""CodeCarbon's figure for an unknown grid."""
Cost: TypeAlias = dict[str, float | None]


class CostMeter:
    """Measures a run from its own creation to `stop`. With several ranks, it measures the first."""

    def __init__(self, energy: bool) -> None:
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak of an earlier run.
        self._tracker = None
        if energy and ranks.is_first():
            # CodeCarbon takes seconds to identify the processor, which can pass while the data are read.
            starter = ThreadPoolExecutor(1)
            self._tracker = starter.submit(_start_tracker)
            starter.shutdown(wait=False)

    def __enter__(self) -> "CostMeter":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_tracker()

    def stop(self, model: Forecaster, fit_seconds: float | None, score_seconds: float) -> Cost:
        used = self._stop_tracker()
        return {
            "fit_seconds": None if fit_seconds is None else round(fit_seconds, 3),
            "score_seconds": round(score_seconds, 3),
            "parameters": model.parameter_count(),
            "peak_memory_mb": _peak_memory_mb(),
            "estimated_energy_kwh": used and float(used.energy_consumed),
            "estimated_co2_kg": used and float(used.emissions),
        }

    def _stop_tracker(self) -> Any:
        starting, self._tracker = self._tracker, None
        # An estimate that this machine does not allow must not cost the run.
        if starting is None or starting.exception():
            return None
        tracker = starting.result()
        tracker.stop()
        return getattr(tracker, "final_emissions_data", None)


def _start_tracker() -> Any:
    from codecarbon import OfflineEmissionsTracker

    logging.getLogger("codecarbon").disabled = True
    country = os.environ.get("CODECARBON_COUNTRY_ISO_CODE")
    # Every way out of the machine is switched off here, whatever CodeCarbon's own settings say.
    tracker = OfflineEmissionsTracker(
        country_iso_code=country or "USA",
        force_carbon_intensity_g_co2e_kwh=None if country else WORLD_GRAMS_PER_KWH,
        output_methods=[],
        emissions_endpoint=None,
        electricitymaps_api_token="",
        use_national_grid_eso_api=False,
        force_mode_constant=sys.platform == "darwin",  # Its probe of a Mac may call `sudo powermetrics`.
        tracking_mode="process",
        allow_multiple_runs=True,
        measure_power_secs=5,
    )
    tracker.start()
    return tracker


def _peak_memory_mb() -> float | None:
    """Return the largest resident size."""
    if sys.platform == "win32":
        return None
    with suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return round(int(peak[1]) / 1024, 1)
    import resource

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 2**20, 1)
