"""The temperature of the air among a model's covariates, for pictures and explanations."""

from dataclasses import dataclass

import numpy as np

from metercast.datamodules.covariates.temperature import air_temperatures
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.panel.quantities import convert
from metercast.datamodules.windows.weather_findings import covariate_checks
from metercast.datamodules.windows.windowed import WindowedData


@dataclass(frozen=True)
class Temperature:
    values: np.ndarray
    """[steps of the Panel, and on to the horizon's end], NaN in gaps."""
    unit: str


def temperature_units(data: WindowedData) -> dict[str, str]:
    """Return the unit of each temperature that is known ahead: told by its name, or else by its course."""
    checks = [
        check for check in covariate_checks(data.panel, data.preparation) if check.covariate.known_ahead
    ]
    named = air_temperatures(data.preparation.covariates, data.spec.temperature or ())
    return named or {check.covariate.name: check.degrees for check in checks if check.degrees}


def mean_temperature(data: WindowedData, rows: np.ndarray | slice = slice(None)) -> Temperature | None:
    """Average all temperatures over these meters, in the unit of the first."""
    if not (units := temperature_units(data)):
        return None
    stop, unit = max(data.panel.steps, int(data.wanted.cutoffs[0]) + data.span), next(iter(units.values()))
    sums, counts = np.zeros((2, stop))
    for covariate in data.panel.covariates:
        if covariate.name in units:
            values = take_steps(covariate.values[rows if covariate.per_series else slice(None)], 0, stop)
            sums += np.nansum(convert(values, units[covariate.name], unit), axis=0)
            counts += np.count_nonzero(~np.isnan(values), axis=0)
    return Temperature(sums / np.where(counts > 0, counts, np.nan), unit)
