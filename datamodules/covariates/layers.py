"""Several sources of one covariate, of which the later one wins."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, groupby

import numpy as np

from metercast.datamodules.covariates.matching import Expected
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.issued import IssuedValues
from metercast.datamodules.panel.panel import Covariate, take_steps
from metercast.datamodules.panel.quantities import WEATHER_UNITS
from metercast.datamodules.panel.timegrid import TimeGrid

CONFLICT = "covariate_conflict"
"""The kind of the note that two sources of one temperature contradict each other."""
MOST_DEGREES_APART = 4
"""Forecasts, reanalyses and stations of one place differ by less on average, in degrees Celsius."""
FEWEST_DAYS_COMPARED, MOST_DAYS_COMPARED = 3, 14


def stack_covariates(
    covariates: list[Covariate], notes: list[Note], grid: TimeGrid | None = None
) -> tuple[Covariate, ...]:
    """Return one covariate per name. With their `grid`, temperatures that overlap are compared too."""
    layers: dict[str, list[Covariate]] = {}
    for covariate in covariates:
        layers.setdefault(covariate.name, []).append(covariate)
    for lowest, *others in layers.values():
        if grid and others and lowest.from_place and lowest.measure.quantity == "temperature":
            notes += _conflict(lowest, others[-1], grid.steps_per_day)
    return tuple(_stack(alike, notes) if len(alike) > 1 else alike[0] for alike in layers.values())


def ending_together(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Pad arrays of [rows, steps] with NaN at their start, to the length of the longest."""
    steps = max(array.shape[1] for array in arrays)
    return [take_steps(array, array.shape[1] - steps, array.shape[1]) for array in arrays]


def _stack(layers: list[Covariate], notes: list[Note]) -> Covariate:
    values, replaced = _overlaid([layer.values for layer in layers])
    if replaced:
        whose = "Your file replaces" if layers[0].from_place else "A later file replaces"
        notes.append(
            Note("values_replaced", f"{whose} {replaced:,} values of the covariate {layers[0].name}.")
        )
    earlier = [layer.earlier for layer in layers if layer.earlier is not None]
    return replace(
        layers[0],
        values=values,
        per_series=any(layer.per_series for layer in layers),
        issues=_issues(layers),
        from_side_file=layers[-1].from_side_file,
        from_place=all(layer.from_place for layer in layers),
        earlier=_overlaid(ending_together(earlier))[0] if earlier else None,
        columns=tuple(dict.fromkeys(column for layer in layers for column in layer.columns)),
    )


def _overlaid(layers: list[np.ndarray]) -> tuple[np.ndarray, int]:
    """Return the last value that each step has, and the number of values that a later one changed."""
    values, replaced = np.full(np.max([layer.shape for layer in layers], axis=0), np.nan, dtype=np.float32), 0
    for layer in layers:
        below = values[:, : layer.shape[1]]
        replaced += int((np.abs(below - layer) > 0).sum())
        np.copyto(below, layer, where=~np.isnan(layer))
    return values, replaced


def _conflict(of_place: Covariate, own: Covariate, day: int) -> list[Note]:
    """Compare the user's temperatures with the location's, over the last days that both have."""
    steps = min(of_place.values.shape[1], own.values.shape[1])
    gaps = np.abs(of_place.values[:, :steps] - own.values[:, :steps])
    shared = np.flatnonzero(~np.isnan(gaps).all(axis=0))[-MOST_DAYS_COMPARED * day :]
    unit = of_place.measure.unit or Expected.of(own).degrees or "°C"
    if len(shared) < FEWEST_DAYS_COMPARED * day:
        return []
    if (gap := np.nanmean(gaps[:, shared])) * WEATHER_UNITS[unit].size <= MOST_DEGREES_APART:
        return []
    problem = f"Your {own.name} differs from that of the location by {gap:.0f} degrees on average."
    return [Note(CONFLICT, f"{problem} Check its place and its time zone.", level="warning")]


def _issues(layers: list[Covariate]) -> tuple[IssuedValues, ...]:
    """Join the layers' forecasts. Observations before the first file of them serve the lookback alone."""
    first = next((at for at, layer in enumerate(layers) if layer.issues), len(layers))
    by_layer = (layer.issues or [IssuedValues.undated(layer.values)] for layer in layers[first:])
    joined: list[IssuedValues] = []
    for (dated, _), run in groupby(chain(*by_layer), lambda part: (part.dated, part.rows.tobytes())):
        alike = list(run)
        joined += [IssuedValues.joined(alike)] if dated else alike
    return tuple(joined)
