"""Several sources of one covariate, of which the later one wins."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from datamodules.issued import IssuedValues
from datamodules.panel import Covariate


def stack_covariates(covariates: list[Covariate], repairs: list[str]) -> tuple[Covariate, ...]:
    """One per name, whatever its case, spelled as it first comes."""
    layers: dict[str, list[Covariate]] = {}
    for covariate in covariates:
        layers.setdefault(covariate.name.lower(), []).append(covariate)
    return tuple(_stack(each, repairs) if len(each) > 1 else each[0] for each in layers.values())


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
    return replace(layers[0], values=values, per_series=per_series, issues=_issues(layers))


def _issues(layers: list[Covariate]) -> tuple[IssuedValues, ...]:
    """Observations that come before the first file of forecasts serve the lookback alone."""
    first = next((at for at, layer in enumerate(layers) if layer.issues), len(layers))
    each = [
        layer.issues[0] if layer.issues else IssuedValues.undated(layer.values) for layer in layers[first:]
    ]
    joined: list[IssuedValues] = []
    for (dated, _), parts in groupby(each, lambda part: (part.dated, part.rows.tobytes())):
        alike = list(parts)
        joined += [IssuedValues.joined(alike)] if dated else alike
    return tuple(joined)
