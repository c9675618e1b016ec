"""How readings become power and energy, whichever of the two they are."""

from dataclasses import dataclass

import pandas as pd

from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import HOUR
from metercast.datamodules.panel.units import is_energy
from metercast.datamodules.readers.applying.resampling import is_energy_or_ask


@dataclass(frozen=True)
class PowerAndEnergy:
    to_power: float
    """The factor from a reading to the mean power of its step."""
    power_unit: str | None
    to_energy: float
    energy_unit: str | None

    @classmethod
    def of_panel(cls, panel: Panel) -> "PowerAndEnergy":
        """Ask for a missing unit, unless the file shows what its readings are, or their step is an hour."""
        resolution = panel.grid.resolution
        if not panel.unit and resolution != HOUR and is_energy_or_ask(panel):
            return cls(HOUR / resolution, None, 1.0, None)
        return cls.of(panel.unit, resolution)

    @classmethod
    def of(cls, unit: str | None, resolution: pd.Timedelta) -> "PowerAndEnergy":
        """Readings without a unit are taken for power."""
        hours = resolution / HOUR
        if unit and is_energy(unit):
            return cls(1 / hours, unit[:-1], 1.0, unit)
        return cls(1.0, unit, hours, f"{unit}h" if unit else None)
