"""Give the sources of one covariate the same name and unit: a trained model's, or else the first one's."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from metercast.datamodules.covariates.names import find_namesake
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.quantities import DEGREES, WEATHER_UNITS, Measure, likely_degrees


@dataclass(frozen=True)
class Expected:
    """A covariate as a model was trained on it."""

    measure: Measure
    degrees: str | None
    """The unit that its values suggest, should they be temperatures."""
    per_series: bool
    known_ahead: bool

    @classmethod
    def of(cls, covariate: Covariate) -> "Expected":
        return cls(covariate.measure, _degrees_of(covariate), covariate.per_series, covariate.known_ahead)


def match_covariates(
    covariates: Sequence[Covariate], trained: Mapping[str, Expected], notes: list[Note]
) -> list[Covariate]:
    """Return the covariates in their order, renamed and converted. An unstated unit is taken to agree."""
    known = {name: expected.measure for name, expected in trained.items()}
    first: dict[str, Covariate] = {}
    matched, changes = [], defaultdict(list)
    for covariate in covariates:
        name = find_namesake(covariate.name, covariate.measure, known) or covariate.name
        measure, unit = known.setdefault(name, covariate.measure), covariate.measure.unit
        first.setdefault(name, covariate)
        other, wanted = "the training" if name in trained else "the first file", measure.unit
        if unit in DEGREES and not wanted:
            wanted = trained[name].degrees if name in trained else _degrees_of(first[name])
            other += ", to judge by its values"
        if unit and not wanted:
            changes[f"Took {{}} to be in {unit}, as in {other}, which named no unit."].append(name)
        elif unit and wanted and unit != wanted:
            if WEATHER_UNITS[unit].quantity != WEATHER_UNITS[wanted].quantity:
                raise InputError(
                    f"The covariate {covariate.name} is in {unit}, but was in {wanted} in {other}. "
                    "Check its column."
                )
            covariate = covariate.in_unit(wanted)
            changes[f"Converted {{}} from {unit} to {wanted}, as in {other}."].append(name)
        known[name] = replace(measure, quantity=measure.quantity or covariate.measure.quantity)
        matched.append(replace(covariate, name=name))
    notes += [
        Note("covariate_unit", text.format(list_names(dict.fromkeys(names), 10)))
        for text, names in changes.items()
    ]
    return [replace(covariate, measure=known[covariate.name]) for covariate in matched]


def describe_columns(panel: Panel) -> str:
    """Return a sentence and a space on the columns that a missing covariate may hide among, if any."""
    found = list_names(dict.fromkeys(panel.unused_columns), 12)
    return f"Found but not used: {found}. Rename a column if it is the one. " if found else ""


def _degrees_of(covariate: Covariate) -> str | None:
    values = covariate.values[~np.isnan(covariate.values)]
    return likely_degrees(float(values.mean()), float(values.std())) if len(values) else None
