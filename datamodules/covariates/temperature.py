"""Which covariates are the temperature of the outdoor air, and what they are in degrees Celsius."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.covariates.scale import CovariateScale
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import Covariate, Panel, take_steps
from metercast.datamodules.panel.quantities import DEGREES, air_limits, convert
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.readers.parsing import headers, vocabulary

NOT_THE_AIR = (
    "dew dewpoint taupunkt* wetbulb wet chill windchill feelslike smoothed soil ground water tmin tmax"
)
"""Weather that is measured in degrees too."""
OUTDOOR = """outdoor* outside external exterior exterieur* ambient oat tamb aussen* buiten* esterna externa
    ute utetemp* udetemp* utomhus* ulko* zewn*"""
NOT_OUTDOOR = """flow supply return indoor* inside internal interior room tank boiler buffer dhw brine coolant
    inlet outlet discharge exhaust setpoint thermostat oil winding battery module inverter vorlauf* rucklauf*
    ruecklauf* innen* raumtemp* speicher* kessel* warmwasser* solltemp* aanvoer* retour* binnen* kamer* depart
    interieur* ambiante impulsion retorno mandata ritorno interna framledning* fremlob* inomhus* innetemp*"""
WARMEST_MEAN = 40
"""No place's air is warmer for weeks, in degrees Celsius."""
MOST_DEGREES_APART, LEAST_SWING = 15, 0.3
"""Two stations of one file differ by less on average, and each swings by this share of the other or more."""


def fit_scales(covariates: Sequence[Covariate], steps: range, grid: TimeGrid) -> tuple[CovariateScale, ...]:
    """Fit the covariates' scales to these steps. A temperature of a room or a pipe gets its own quantity."""
    scales = [CovariateScale.fit(covariate, steps, grid) for covariate in covariates]
    candidates = {scale.name: scale for scale in scales if _is_named_as_air(scale) and _unit(scale)}
    courses = {
        covariate.name: _mean_celsius(covariate, steps, str(_unit(candidates[covariate.name])))
        for covariate in covariates
        if covariate.name in candidates
    }
    possible = [scale for name, scale in candidates.items() if _could_be_outdoors(name, courses[name])]
    outdoors = set()
    if possible:
        surest = max(possible, key=lambda scale: _sureness(scale, courses[scale.name]))
        outdoors = {scale.name for scale in possible if scale is surest or _is_like(scale, surest, courses)}
    return tuple(
        replace(scale, measure=replace(scale.measure, quantity="other_temperature"))
        if scale.name in candidates.keys() - outdoors
        else scale
        for scale in scales
    )


def air_temperatures(scales: Sequence[CovariateScale], named: Sequence[str] = ()) -> dict[str, str]:
    """Return the unit of each outdoor temperature that is known ahead, or of those that are `named`."""
    usable = {scale.name: scale for scale in scales if scale.known_ahead and _may_vary(scale)}
    chosen = [_find(name, usable) for name in named] or [n for n in usable if _is_named_as_air(usable[n])]
    units = {name: _unit(usable[name]) for name in chosen}
    if named and (wrong := [name for name, unit in units.items() if not unit]):
        problem = "The values of {name} are no temperatures of the air. Check {model.temperature}."
        raise InputError(Message(problem, name=wrong[0]))
    return {name: unit for name, unit in units.items() if unit}


def air_temperatures_in(panel: Panel, named: Sequence[str] = (), stop: int | None = None) -> dict[str, str]:
    """Return the same for a Panel that no training has scaled, judged by its steps before `stop`."""
    return air_temperatures(fit_scales(panel.covariates, range(stop or panel.steps), panel.grid), named)


def celsius_of(panel: Panel) -> np.ndarray | None:
    """Return the mean of a Panel's outdoor temperatures as [meters or 1, steps], if it has any."""
    units = air_temperatures_in(panel)
    columns = [
        convert(covariate.values, units[covariate.name], "°C")
        for covariate in panel.covariates
        if covariate.name in units
    ]
    steps = min((column.shape[1] for column in columns), default=0)
    return np.asarray(sum(column[:, :steps] for column in columns) / len(columns)) if columns else None


def degrees_of_air(scale: CovariateScale) -> str | None:
    """Return the unit of a covariate that is checked as air: by its name, or as its values move like air."""
    quantity, unit, stats = scale.measure.quantity, scale.measure.unit, scale.stats
    says_otherwise = headers.mentions(scale.name, vocabulary.NOT_LOAD, vocabulary.DERIVED)
    if not stats or (quantity != "temperature" and (quantity or says_otherwise or not stats.is_like_air)):
        return None
    if unit in DEGREES and air_limits(unit)[0] < stats.mean < air_limits(unit)[1]:
        return unit
    return scale.degrees


def _may_vary(scale: CovariateScale) -> bool:
    """The meters of one piece may all lack a temperature that others have."""
    return not scale.is_ignored or (scale.per_series and scale.measure.unit in DEGREES)


def _is_named_as_air(scale: CovariateScale) -> bool:
    return scale.measure.quantity == "temperature" and not headers.mentions(scale.name, NOT_THE_AIR)


def _unit(scale: CovariateScale) -> str | None:
    return scale.measure.unit if scale.measure.unit in DEGREES else scale.degrees


def _mean_celsius(covariate: Covariate, steps: range, unit: str) -> pd.Series:
    values = convert(take_steps(covariate.values[:50], steps.start, steps.stop), unit, "°C")
    return pd.DataFrame(values.T).mean(axis=1)


def _could_be_outdoors(name: str, celsius: pd.Series) -> bool:
    is_indoors = headers.mentions(name, NOT_OUTDOOR) and not headers.mentions(name, OUTDOOR)
    return not is_indoors and not celsius.mean() > WARMEST_MEAN


def _sureness(scale: CovariateScale, celsius: pd.Series) -> tuple[bool, bool, bool, float]:
    """Rank a temperature by its name, by its daily wave, and the colder first, as pipes are warm."""
    is_like_air = bool(scale.stats and scale.stats.is_like_air)
    return headers.mentions(scale.name, OUTDOOR), is_like_air, _unit(scale) == "°C", -celsius.mean()


def _is_like(scale: CovariateScale, outdoor: CovariateScale, courses: dict[str, pd.Series]) -> bool:
    """Tell whether a temperature could be that of another station than the `outdoor` one."""
    own, other = courses[scale.name], courses[outdoor.name]
    if headers.mentions(scale.name, OUTDOOR):
        return True
    if abs(own.mean() - other.mean()) > MOST_DEGREES_APART or own.std() < LEAST_SWING * other.std():
        return False
    both = pd.concat([own, other], axis=1).corr().iloc[0, 1]
    must_follow = headers.mentions(outdoor.name, OUTDOOR) or _unit(scale) != _unit(outdoor)
    return not both < (0.5 if must_follow else -0.5)


def _find(name: str, usable: dict[str, CovariateScale]) -> str:
    if found := find_name(name, usable):
        return found
    problem = "{model.temperature} names '{name}', which is no covariate that varies and is known ahead. "
    remedy = Message("Give it with {data.covariates} or {data.future_covariates}.")
    raise InputError(Message(problem, name=name) + (suggest(name, usable) if usable else remedy))
