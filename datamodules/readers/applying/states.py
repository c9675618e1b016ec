"""A row for each change of state, as home automation records it, to regular intervals."""

import numpy as np
import pandas as pd

from metercast.datamodules.panel.timegrid import DAY, TimeGrid, describe_duration, parse_resolution
from metercast.datamodules.readers.applying.gridding import check_grid_size, without_placeholders
from metercast.datamodules.readers.applying.local_time import interval_starts
from metercast.datamodules.readers.applying.rows import Readings
from metercast.datamodules.readers.applying.spacing import refuse_strays

LONGEST_HOLD = DAY
"""A longer silence is an outage of the recorder, not a steady state."""
LEAST_KNOWN = 0.9
"""The share of an interval that must have a known state."""


def states_on_grid(readings: Readings, are_totals: np.ndarray) -> tuple[np.ndarray, TimeGrid]:
    """Return [columns, series, steps]. `are_totals` flags the running totals among [columns, series].

    A state gives its mean over each interval, weighted by time. A total gives its level at the start.
    """
    source, step = readings.source, parse_resolution(readings.plan.step or "15min")
    refuse_strays(readings)
    starts, timezone = interval_starts(readings, step)
    grid = TimeGrid(starts.moments.min().floor(step), step, timezone)
    positions = np.asarray((starts.times - grid.start) / step)
    steps = int(np.nanmax(positions)) + 1
    check_grid_size(source.path, are_totals.size, grid, steps, readings.values.size)
    values, gridded = (
        without_placeholders(readings.values, source),
        np.full((*are_totals.shape, steps), np.nan),
    )
    placed = pd.Series(positions).dropna().sort_values(kind="stable")
    for series, own in placed.groupby(readings.series[placed.index]):
        for column, states in enumerate(values[own.index].T):
            convert = _levels if are_totals[column, series] else _means
            gridded[column, series] = convert(own.to_numpy(), states, steps, LONGEST_HOLD / step)
    source.note(
        "states_weighted",
        f"The rows of {source.name} come at any time. "
        f"Weighted them by time, in steps of {describe_duration(step)}.",
    )
    return gridded, grid


def _means(positions: np.ndarray, states: np.ndarray, steps: int, longest: float) -> np.ndarray:
    durations = np.diff(positions)
    durations[np.isnan(states[:-1]) | (durations > longest)] = 0

    def per_step(amounts: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(np.arange(steps + 1), positions, np.append(0, amounts.cumsum())))

    known = per_step(durations)
    return per_step(np.nan_to_num(states[:-1]) * durations) / np.where(known >= LEAST_KNOWN, known, np.nan)


def _levels(positions: np.ndarray, totals: np.ndarray, steps: int, longest: float) -> np.ndarray:
    """Interpolate a total between its readings, except over a fall or an outage."""
    positions, totals, edges = positions[~np.isnan(totals)], totals[~np.isnan(totals)], np.arange(steps)
    if len(totals) < 2:
        return np.full(steps, np.nan)
    before = (positions.searchsorted(edges, side="right") - 1).clip(0, len(totals) - 2)
    levels = np.interp(edges, positions, totals, left=np.nan, right=np.nan)
    levels = np.where(np.diff(totals)[before] < 0, totals[before], levels)
    return np.where(np.diff(positions)[before] > longest, np.nan, levels)
