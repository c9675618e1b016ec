"""The step between a file's timestamps, and what departs from it: jitter, strays and longer intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.panel.timegrid import DAY, HOUR, MINUTE, YEARS, TimeGrid, describe_duration
from datamodules.readers.columns.layouts import Readings
from datamodules.readers.conventions import Conventions

SECOND = pd.Timedelta(seconds=1)
USUAL_STEPS = [SECOND * seconds for seconds in (1, 2, 5, 10, 15, 30)]
USUAL_STEPS += [MINUTE * minutes for minutes in (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 720, 1440)]
MOST_JITTER = 5 * MINUTE
MOST_JITTER_SHARE = 0.2
LONGEST_GAP_TO_STRAYS = 366 * DAY
MOST_EMPTY_STEPS_PER_READING = 20
SHORTEST_STRETCH = 12 * HOUR


def refuse_strays(readings: Readings, rows: np.ndarray) -> None:
    """Refuse a few stamps far from the rest: they are typos or placeholders, and make the grid huge."""
    distinct = readings.stamps.distinct(rows)
    years = distinct.year.to_numpy()
    stray = (years < YEARS[0]) | (years > YEARS[1])
    if not stray.any() and np.diff(distinct.asi8, n=2).any():
        gaps = distinct[1:] - distinct[:-1]
        widest = int(gaps.argmax())
        before = np.arange(len(distinct)) <= widest
        fewer = before if 2 * before.sum() < len(distinct) else ~before
        span = distinct[-1] - distinct[0]
        longest_span = gaps.median() * (MOST_EMPTY_STEPS_PER_READING * len(distinct) + 1000)
        is_far = gaps[widest] > max(LONGEST_GAP_TO_STRAYS, span / 2) or span > longest_span
        stray = fewer & is_far & (fewer.sum() <= max(2, len(distinct) // 100))
    if stray.any():
        row = rows[np.argmax(readings.stamps.times[rows].isin(distinct[stray]))]
        raise readings.refusal(row, "lies far from the other timestamps. Correct or delete that row.")


def find_step(readings: Readings, rows: np.ndarray, conventions: Conventions) -> pd.Timedelta:
    """Return the step between the `rows` that have values: the finest, if it changes within the file."""
    if readings.stamps.step is not None:
        return readings.stamps.step
    distinct = readings.stamps.distinct(rows)
    if len(distinct) < 2:
        refusal = f"{readings.source.path} has only one timestamp. It needs a history of readings."
        return conventions.recall("step", refusal)
    step = distinct[1] - distinct[0]
    if step >= MINUTE and not DAY % step and not np.diff(distinct.asi8, 2).any():
        conventions.learn("step", step)
        return step
    counts = pd.Series(distinct[1:] - distinct[:-1]).value_counts().sort_index()
    step = counts.idxmax()
    if DAY % step or counts[counts.index % step != pd.Timedelta(0)].sum() > 0 or step < MINUTE:
        step = _step_despite_jitter(readings.stamps.times[rows], readings.series[rows])
    for finer in counts.index[counts.index < step]:
        if finer in USUAL_STEPS and finer >= MINUTE and not step % finer and _is_a_stretch(distinct, finer):
            step = finer
            break
    conventions.learn("step", step)
    return step


def snap_to_steps(
    readings: Readings, rows: np.ndarray, step: pd.Timedelta, repairs: list[str], irregular: bool
) -> Readings:
    """Move jittered stamps onto the grid. Only in an `irregular` file may they lie further off."""
    if DAY % step:
        raise InputError(
            f"The timestamps of {readings.source.path} are mostly {describe_duration(step)} apart, "
            "which does not divide a day. Export daily or finer readings, or check --data.time_column."
        )
    stamps, size = readings.stamps, step // pd.Timedelta(microseconds=1)
    if step == DAY or not (stamps.moments[1].tz_localize(None).as_unit("us").asi8 % size).any():
        return readings
    clock = stamps.times.tz_localize(None).as_unit("us").asi8
    tolerance = min(MOST_JITTER, MOST_JITTER_SHARE * step) // pd.Timedelta(microseconds=1)

    def offsets(phase: int) -> np.ndarray:
        return (clock - phase + size // 2) % size - size // 2

    off = offsets(0)
    if np.median(np.abs(off[rows])) > tolerance:
        # The grid itself is shifted, as are India's hours in UTC.
        off = offsets(int(pd.Series(np.round(clock[rows] % size / 6e7) * 6e7).mode().iloc[0]))
    if not off.any():
        return readings
    if not irregular and (stray := np.abs(off[rows]) > tolerance).any():
        problem = f"is off the file's grid of {describe_duration(step)} steps. Correct or delete that row."
        raise readings.refusal(rows[np.argmax(stray)], problem)
    if moved := int(np.count_nonzero(off[rows])):
        repairs.append(
            f"Moved {moved:,} timestamps of {readings.source.name} onto the grid of "
            f"{describe_duration(step)}, by up to {np.abs(off[rows]).max() / 1e6:g} seconds."
        )
    # Stamps such as 00:14:59 or 00:59 are the last moment of their interval.
    closing = set(np.unique(off[rows])) in ({-(10**6)}, {-6 * 10**7})
    times = stamps.times - off.astype("timedelta64[us]")
    return replace(readings, stamps=replace(stamps, times=times, side="end" if closing else stamps.side))


def _step_despite_jitter(times: pd.DatetimeIndex, series: np.ndarray) -> pd.Timedelta:
    """Return the usual step that most distances between a series' readings come close to."""
    order = np.lexsort((times.asi8, series))
    distances = (times[order][1:] - times[order][:-1])[np.diff(series[order]) == 0]
    if not (distances > pd.Timedelta(0)).any():
        distinct = times.unique().sort_values()
        distances = distinct[1:] - distinct[:-1]
    distances = distances[distances > pd.Timedelta(0)]
    commonest = pd.Series(distances).mode().iloc[0]
    if not DAY % commonest and np.mean(distances == commonest) > 0.9:
        return commonest
    ratios = np.array([np.mean(np.abs(distances / step - 1) <= 0.15) for step in USUAL_STEPS])
    return USUAL_STEPS[int(ratios.argmax())] if ratios.max() >= 0.3 else distances.median()


def _is_a_stretch(distinct: pd.DatetimeIndex, step: pd.Timedelta) -> bool:
    """Return whether stamps follow each other at this step for some hours, as jitter would not."""
    length = max(4, 6 * HOUR // step)
    regular = np.asarray(distinct[1:] - distinct[:-1] == step)
    return len(regular) >= length and bool(pd.Series(regular).rolling(length).sum().max() == length)


def spread_long_intervals(load: np.ndarray, grid: TimeGrid, energy: bool) -> pd.Timedelta:
    """Spread readings of longer intervals in [series, steps], in place, over the steps that they cover.

    Returns the longest interval, at which the data are exact again. Only parts of an hour are recognised.
    """
    per_hour, longest = HOUR // grid.resolution, 1
    factors = [factor for factor in range(2, per_hour + 1) if per_hour % factor == 0]
    if not factors or HOUR % grid.resolution:
        return grid.resolution
    clock = grid.clock(np.arange(1))[0]
    lead = (clock - clock.floor("h")) // grid.resolution
    for row in load:
        if not np.isnan(row).any():
            continue
        hours = np.pad(row, (lead, -(lead + len(row)) % per_hour), constant_values=np.nan)
        for factor in reversed(factors):
            blocks = hours.reshape(-1, factor)
            counts = np.count_nonzero(~np.isnan(blocks), axis=1)
            if (long := _stretches(counts, SHORTEST_STRETCH // (factor * grid.resolution))).any():
                blocks[long] = np.nansum(blocks[long], axis=1, keepdims=True) / (factor if energy else 1)
                longest = int(np.lcm(longest, factor))
        row[:] = hours[lead : lead + len(row)]
    return longest * grid.resolution


def _stretches(counts: np.ndarray, shortest: int) -> np.ndarray:
    """Flag blocks with a single reading, in stretches where nearly all have one and none has more."""
    stretch = np.cumsum(counts > 1)
    single = counts == 1
    in_a_row = single & np.append(single[1:], False)
    return single & (np.bincount(stretch, weights=in_a_row)[stretch] >= shortest - 1)
