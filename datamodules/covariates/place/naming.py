"""Fit the covariates of a place to those of a trained model, or of the user's own files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from metercast.datamodules.covariates.matching import Expected
from metercast.datamodules.covariates.temperature import NOT_OUTDOOR, NOT_THE_AIR
from metercast.datamodules.panel.panel import Covariate
from metercast.datamodules.panel.quantities import Measure
from metercast.datamodules.readers.parsing import headers

OTHER_VARIABLES = "direction dir gust gusts qv2m specific sunshine dni dhi diffuse direct"
"""With one of these words, a wind, a humidity or a radiation is not the one that the service gives."""


def beneath(
    weather: Sequence[Covariate],
    own: Sequence[Covariate],
    trained: Mapping[str, Expected] | None,
    meters: int,
) -> list[Covariate]:
    """Give the place's covariates the names and units of a `trained` model's, or else of the user's `own`.

    So the user's weather wins where it has values, and a model that was trained on a file can use a place.
    """
    if not weather:
        return []
    others, layers = trained or {covariate.name: Expected.of(covariate) for covariate in reversed(own)}, []
    for covariate in weather:
        names = namesakes(covariate.measure, others)
        if not names and not trained:
            layers.append(covariate)
        elif name := covariate.name if covariate.name in names else names[0] if len(names) == 1 else None:
            other, quantity = others[name], covariate.measure.quantity
            unit = other.measure.unit or (other.degrees if quantity == "temperature" else None)
            if not unit and quantity == "wind":
                continue  # Its values do not tell m/s from km/h or knots.
            layer = covariate.in_unit(unit) if unit and unit != covariate.measure.unit else covariate
            if other.per_series and not layer.per_series:
                layer = replace(layer, per_series=True).for_rows(np.zeros(meters, int))
            layers.append(replace(layer, name=name, measure=replace(layer.measure, unit=other.measure.unit)))
    return layers


def namesakes(measure: Measure, others: Mapping[str, Expected]) -> list[str]:
    """Return the other covariates that measure the same."""
    alike = (name for name, other in others.items() if other.measure.quantity == measure.quantity)
    return [name for name in alike if not headers.mentions(name, NOT_THE_AIR, NOT_OUTDOOR, OTHER_VARIABLES)]
