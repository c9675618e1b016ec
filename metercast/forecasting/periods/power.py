"""How readings become power and energy, whichever of the two they are."""

from dataclasses import dataclass

import pandas as pd

from metercast.datamodules.panel.timegrid import HOUR
from metercast.datamodules.panel.units import is_energy


@dataclass(frozen=True)
class PowerAndEnergy:
    to_power: float
    """The factor from a reading to the mean power of its step."""
    power_unit: str | None
    to_energy: float
    energy_unit: str | None

    @classmethod
    def of(cls, unit: str | None, resolution: pd.Timedelta) -> "PowerAndEnergy":
        """Readings without a unit are taken for power."""
        hours = resolution / HOUR
        if unit and is_energy(unit):
            return cls(1 / hours, unit[:-1], 1.0, unit)
        return cls(1.0, unit, hours, f"{unit}h" if unit else None)
