"""Several sources of one covariate, of which the later one wins."""

from dataclasses import replace
from itertools import chain, groupby

import numpy as np

from metercast.datamodules.panel.issued import IssuedValues
from metercast.datamodules.panel.panel import Covariate


def stack_covariates(covariates: list[Covariate], repairs: list[str]) -> tuple[Covariate, ...]:
    """Return one covariate per name."""
    layers: dict[str, list[Covariate]] = {}
    for covariate in covariates:
        layers.setdefault(covariate.name, []).append(covariate)
    return tuple(_stack(alike, repairs) if len(alike) > 1 else alike[0] for alike in layers.values())


def _stack(layers: list[Covariate], repairs: list[str]) -> Covariate:
    shape = np.max([layer.values.shape for layer in layers], axis=0)
    values, replaced = np.full(shape, np.nan, dtype=np.float32), 0
    for layer in layers:
        below = values[:, : layer.values.shape[1]]
        replaced += int((np.abs(below - layer.values) > 0).sum())
        np.copyto(below, layer.values, where=~np.isnan(layer.values))
    if replaced:
        repairs.append(f"A later file replaces {replaced:,} values of the covariate {layers[0].name}.")
    per_series = any(layer.per_series for layer in layers)
    stacked = replace(layers[0], values=values, per_series=per_series, issues=_issues(layers))
    return replace(stacked, from_side_file=layers[-1].from_side_file)


def _issues(layers: list[Covariate]) -> tuple[IssuedValues, ...]:
    """Join the layers' forecasts. Observations before the first file of them serve the lookback alone."""
    first = next((at for at, layer in enumerate(layers) if layer.issues), len(layers))
    by_layer = (layer.issues or [IssuedValues.undated(layer.values)] for layer in layers[first:])
    joined: list[IssuedValues] = []
    for (dated, _), run in groupby(chain(*by_layer), lambda part: (part.dated, part.rows.tobytes())):
        alike = list(run)
        joined += [IssuedValues.joined(alike)] if dated else alike
    return tuple(joined)
