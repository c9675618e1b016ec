"""Which covariates are the temperature of the air, and what they are in degrees Celsius."""

from collections.abc import Sequence

import numpy as np

from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.covariates.scale import CovariateScale
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.quantities import DEGREES, convert
from metercast.datamodules.readers.columns import headers

NOT_THE_AIR = (
    "dew dewpoint taupunkt* wetbulb wet chill windchill feelslike smoothed soil ground water tmin tmax"
)


def air_temperatures(scales: Sequence[CovariateScale], named: Sequence[str] = ()) -> dict[str, str]:
    """Return the unit of each temperature that is known ahead: those `named`, or else told by name."""
    usable = {scale.name: scale for scale in scales if scale.known_ahead and not scale.is_ignored}
    found = [
        name for name, scale in usable.items() if scale.measure and scale.measure.quantity == "temperature"
    ]
    chosen = [name for name in found if not headers.mentions(name, NOT_THE_AIR)]
    if named:
        chosen = [_find(name, usable) for name in named]
    units = {}
    for name in chosen:
        stated = (measure := usable[name].measure) and measure.unit
        if unit := stated if stated in DEGREES else usable[name].degrees:
            units[name] = unit
        elif named:
            raise InputError(
                f"The values of {name} are no temperatures of the air. Check --model.temperature."
            )
    return units


def air_temperatures_in(panel: Panel, named: Sequence[str] = ()) -> dict[str, str]:
    """Return the same for a Panel that no training has scaled."""
    scales = [CovariateScale.fit(covariate, range(panel.steps), panel.grid) for covariate in panel.covariates]
    return air_temperatures(scales, named)


def celsius_of(panel: Panel) -> np.ndarray | None:
    """Return the mean of a Panel's temperatures as [meters or 1, steps], if it has any."""
    units = air_temperatures_in(panel)
    columns = [
        convert(each.values, units[each.name], "°C") for each in panel.covariates if each.name in units
    ]
    steps = min((column.shape[1] for column in columns), default=0)
    return np.asarray(sum(column[:, :steps] for column in columns) / len(columns)) if columns else None


def _find(name: str, usable: dict[str, CovariateScale]) -> str:
    if found := find_name(name, usable):
        return found
    raise InputError(
        f"--model.temperature names '{name}', which is no covariate that varies and is known ahead. "
        + (suggest(name, usable) if usable else "Give it with --data.covariates or --data.future_covariates.")
    )
