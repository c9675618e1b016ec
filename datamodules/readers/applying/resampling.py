"""Move values from one regular grid to another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY, TimeGrid, describe_duration
from metercast.datamodules.panel.units import is_energy
from metercast.datamodules.readers.questions import Candidate, Question


def is_energy_or_ask(panel: Panel, preview: Callable[[Panel], Panel] = lambda panel: panel) -> bool:
    """Tell whether the load is energy or power. `preview` gives the result that depends on it."""
    if panel.unit:
        return is_energy(panel.unit)
    measures = {table.get("measure") for table in (panel.plan or {}).get("tables", ())}
    if len(measures) == 1 and None not in measures:
        return measures == {"energy"}
    question = unit_question()
    shown = (
        option.showing(preview(replace(panel, unit=option.answer["unit"], plan=None)))
        for option in question.candidates
    )
    raise Question(question.reason, list(shown))


def unit_question() -> Question:
    return Question(
        "The load names no unit. Energy adds up over time and power does not, which matters here.",
        [
            Candidate.giving("energy per interval, such as kWh", unit="kWh"),
            Candidate.giving("power, such as kW", unit="kW"),
        ],
    )


def resample(panel: Panel, resolution: pd.Timedelta) -> Panel:
    if resolution == panel.grid.resolution:
        return panel
    summed = is_energy_or_ask(panel, lambda known: resample(known.with_series(known.series[:1]), resolution))
    _, grid = coarsen(panel.load[:1], panel.grid, resolution, summed)
    coarse = panel.mapped(
        f"{resolution} {summed}", lambda rows: coarsen(panel.load[rows], panel.grid, resolution, summed)[0]
    )
    note = (
        f"{'Summed' if summed else 'Averaged'} the readings from {describe_duration(panel.grid.resolution)} "
        f"to {describe_duration(resolution)}; an interval with a gap is missing."
    )
    covariates = tuple(
        replace(covariate, values=align(covariate.values, panel.grid, grid)) for covariate in panel.covariates
    )
    return replace(coarse, grid=grid, covariates=covariates).noting(Note("resampled", note))


def hold_long_intervals(values: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """Hold weekly or monthly values [columns, series, days] over all days up to the next value."""
    days = np.flatnonzero(~np.isnan(values).all(axis=(0, 1)))
    if grid.resolution < DAY or len(days) < 3 or np.diff(days).min() < 7:
        return values
    lengths = np.diff(days)
    return values[..., days].repeat(np.append(lengths, min(lengths.max(), 31)), axis=-1)


def coarsen(
    values: np.ndarray, grid: TimeGrid, resolution: pd.Timedelta, summed: bool
) -> tuple[np.ndarray, TimeGrid]:
    """Sum or average [rows, steps] over longer intervals of the local clock. One gap empties its interval."""
    if resolution % grid.resolution:
        wanted, own = map(describe_duration, (resolution, grid.resolution))
        raise InputError(
            Message(
                "{data.resolution:{wanted}} must be a multiple of the file's step, {own}.",
                wanted=wanted,
                own=own,
            )
        )
    # Padding of a day on each side makes the partial intervals at both ends come out empty.
    padding = grid.steps_per_day
    steps = np.arange(-padding, values.shape[1] + padding)
    clock = grid.clock(steps)
    padded = np.pad(values, ((0, 0), (padding, padding)), constant_values=np.nan)
    if resolution == DAY:
        starts = np.flatnonzero(~clock.normalize().duplicated())
        coarse = TimeGrid(clock[0].normalize(), DAY, None)
    else:
        first = int((clock[0].ceil(resolution) - clock[0]) // grid.resolution)
        starts = np.arange(first, len(steps), resolution // grid.resolution)
        coarse = TimeGrid(grid.start + int(steps[first]) * grid.resolution, resolution, grid.timezone)
    totals = np.add.reduceat(padded, starts, axis=1, dtype=np.float64)
    counts = 1 if summed else np.diff(starts, append=len(steps))
    return (totals / counts).astype(np.float32), coarse


def align(values: np.ndarray, grid: TimeGrid, target: TimeGrid) -> np.ndarray:
    """Put a covariate's [rows, steps] on the target grid: averaged if finer, and held if coarser."""
    if grid.resolution < target.resolution and not target.resolution % grid.resolution:
        values, grid = coarsen(values, grid, target.resolution, summed=False)
    end = grid.start + values.shape[1] * grid.resolution
    steps = np.arange(max(0, (end + DAY - target.start) // target.resolution))
    # Where either side has no zone, both are compared on the clock.
    if grid.timezone and target.timezone:
        elapsed = (target.start - grid.start).value + steps * target.resolution.value
        source = elapsed // grid.resolution.value
    else:
        clock = grid.clock(np.arange(values.shape[1]))
        wanted = target.clock(steps)
        source = np.maximum.accumulate(clock.to_numpy()).searchsorted(wanted.to_numpy(), side="right") - 1
        source[wanted >= clock[-1] + grid.resolution] = -1
    inside = (source >= 0) & (source < values.shape[1])
    return np.where(inside, values[:, np.where(inside, source, 0)], np.nan)
