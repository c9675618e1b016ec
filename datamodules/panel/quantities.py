"""What a covariate measures, and the units of weather."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

import numpy as np

Quantity = Literal[
    "temperature", "humidity", "wind", "pressure", "precipitation", "radiation", "cloud", "other_temperature"
]
"""An `other_temperature` is not that of the outdoor air, but of a room or a pipe."""


@dataclass(frozen=True)
class Unit:
    """A value is `(value - zero) * size` in the first unit of its quantity."""

    quantity: Quantity
    spellings: str
    size: float = 1.0
    zero: float = 0.0


WEATHER_UNITS = {
    "°C": Unit("temperature", "c celsius centigrade"),
    "°F": Unit("temperature", "f fahrenheit", 5 / 9, 32),
    "K": Unit("temperature", "k kelvin", 1, 273.15),
    "%": Unit("humidity", "% pct percent"),
    "m/s": Unit("wind", "ms mps ms-1"),
    "km/h": Unit("wind", "kmh kph kmph kmhr", 1 / 3.6),
    "mph": Unit("wind", "mph", 0.44704),
    "knots": Unit("wind", "kn kt kts knots", 1852 / 3600),
    "hPa": Unit("pressure", "hpa mb mbar"),
    "Pa": Unit("pressure", "pa", 0.01),
    "kPa": Unit("pressure", "kpa", 10),
    "inHg": Unit("pressure", "inhg", 33.8639),
    "mm": Unit("precipitation", "mm"),
    "cm": Unit("precipitation", "cm", 10),
    "inches": Unit("precipitation", "in inch inches", 25.4),
    "W/m²": Unit("radiation", "wm2 wm-2"),
    "kW/m²": Unit("radiation", "kwm2", 1000),
}
BY_SPELLING = {spelling: name for name, unit in WEATHER_UNITS.items() for spelling in unit.spellings.split()}
DEGREES = ("°C", "°F", "K")
AIR_IN_CELSIUS = (-90, 60)
"""Just beyond the records."""
HOTTEST_CLIMATE = 50
"""No climate's mean and two deviations add up to more in Celsius, and only a polar winter's to less in °F."""


def weather_unit(text: str) -> str | None:
    """Return the usual spelling of a unit of weather, such as °F for "deg F"."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    return BY_SPELLING.get(re.sub(r"deg(rees?)?|grad|[\s_./^°()\[\]]", "", plain))


def convert(values: np.ndarray, unit: str, wanted: str) -> np.ndarray:
    """Convert values between two units of one quantity."""
    given, target = WEATHER_UNITS[unit], WEATHER_UNITS[wanted]
    converted = (values.astype(np.float64) - given.zero) * (given.size / target.size) + target.zero
    return converted.astype(np.float32)


def air_limits(unit: str) -> np.ndarray:
    """Return the lowest and the highest temperature that air can have."""
    return convert(np.array(AIR_IN_CELSIUS), "°C", unit)


def likely_degrees(mean: float, deviation: float) -> str | None:
    """Return the unit in which air has such temperatures, if there is one."""
    unit = "K" if mean > 150 else "°F" if mean + 2 * deviation > HOTTEST_CLIMATE else "°C"
    low, high = air_limits(unit)
    return unit if low < mean - deviation and mean + deviation < high else None


@dataclass(frozen=True)
class Measure:
    """What a covariate measures if it is weather, and its unit if that is known."""

    quantity: Quantity | None = None
    unit: str | None = None
