"""The step between a file's timestamps, and what departs from it: jitter, strays and longer intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import (
    DAY,
    HOUR,
    MINUTE,
    YEARS,
    TimeGrid,
    describe_duration,
    parse_resolution,
)
from metercast.datamodules.readers.applying.rows import SHORTEST_STRETCH, Readings
from metercast.datamodules.readers.parsing.stamps import Stamps

SECOND, MICROSECOND = pd.Timedelta(seconds=1), pd.Timedelta(microseconds=1)
USUAL_STEPS = [SECOND * seconds for seconds in (1, 2, 5, 10, 15, 30)]
USUAL_STEPS += [MINUTE * minutes for minutes in (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 720, 1440)]
MOST_JITTER = 5 * MINUTE
MOST_JITTER_SHARE = 0.2
LONGEST_GAP_TO_STRAYS = 366 * DAY
MOST_EMPTY_STEPS_PER_READING = 20


class OneTimestamp(InputError):
    """A table is too short to show its step. Another file of the same source may."""


@dataclass(frozen=True)
class LongIntervals:
    """Readings of longer intervals than the grid's, which were spread over its steps."""

    longest: pd.Timedelta
    until: pd.Timestamp
    """The end of the last of them, in the terms of the grid's start."""


def refuse_strays(readings: Readings) -> None:
    """Refuse a few stamps far from the rest: they are typos or placeholders, and make the grid huge."""
    distinct = readings.stamps.moments.sort_values()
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
        row = int(np.argmax(readings.stamps.times.isin(distinct[stray])))
        raise readings.refusal(row, "lies far from the other timestamps. Correct or delete that row.")


def find_step(readings: Readings) -> pd.Timedelta:
    """Return the step between the readings: the finest, if it changes within the file."""
    distinct, source = readings.stamps.moments.sort_values(), readings.source
    if readings.stamps.step is not None:
        return readings.stamps.step
    if len(distinct) < 2 and readings.plan.step:
        return parse_resolution(readings.plan.step)
    if len(distinct) < 2:
        raise OneTimestamp(f"{source.path} has only one timestamp. It needs a history.")
    counts = pd.Series(distinct[1:] - distinct[:-1]).value_counts().sort_index()
    step = counts.idxmax()
    if DAY % step or (counts.index % step != pd.Timedelta(0)).any() or step < MINUTE:
        step = _step_despite_jitter(readings.stamps.times, readings.series)
    finer = (size for size in USUAL_STEPS if MINUTE <= size < step and size in counts and not step % size)
    return next((size for size in finer if _is_a_stretch(distinct, size)), step)


def grid_offsets(stamps: Stamps, filled: Stamps, step: pd.Timedelta) -> np.ndarray:
    """Return how many microseconds each distinct stamp lies off the grid that most `filled` ones are near."""
    size = step // MICROSECOND

    def offsets(stamps: Stamps, phase: int) -> np.ndarray:
        return (stamps.moments.tz_localize(None).as_unit("us").asi8 - phase + size // 2) % size - size // 2

    if np.median(np.abs(off := offsets(filled, 0))) <= most_jitter(step):
        return offsets(stamps, 0)
    # The grid itself is shifted, as are India's hours in UTC.
    return offsets(stamps, int(pd.Series(np.round(off % size / 6e7) * 6e7).mode().iloc[0]))


def most_jitter(step: pd.Timedelta) -> int:
    return int(min(MOST_JITTER, MOST_JITTER_SHARE * step) // MICROSECOND)


def snap_to_steps(readings: Readings, filled: Readings, step: pd.Timedelta, irregular: bool) -> Readings:
    """Move jittered stamps onto the grid of the `filled` rows. Only `irregular` ones may lie far off."""
    source, stamps = readings.source, readings.stamps
    if DAY % step:
        problem = (
            f"The timestamps of {source.path} are mostly {describe_duration(step)} apart, which does not "
            "divide a day. "
        )
        raise InputError(problem + Message("Export daily or finer readings, or check {data.time_column}."))
    if step == DAY or not (offsets := grid_offsets(stamps, filled.stamps, step)).any():
        return readings
    off = grid_offsets(filled.stamps, filled.stamps, step)[filled.stamps.codes]
    if not irregular and (stray := np.abs(off) > most_jitter(step)).any():
        problem = f"is off the file's grid of {describe_duration(step)} steps. Correct or delete that row."
        raise filled.refusal(int(np.argmax(stray)), problem)
    if moved := int(np.count_nonzero(off)):
        source.note(
            "stamps_moved",
            f"Moved {moved:,} timestamps of {source.name} onto the grid of "
            f"{describe_duration(step)}, by up to {np.abs(off).max() / 1e6:g} seconds.",
        )
    return replace(
        readings, stamps=stamps.at(stamps.moments - offsets.astype("timedelta64[us]"), stamps.codes)
    )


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


def spread_long_intervals(load: np.ndarray, grid: TimeGrid, is_energy: bool) -> LongIntervals | None:
    """Spread readings of longer intervals in [series, steps], in place, over the steps that they cover."""
    longest, last = 1, 0
    for row in load if grid.resolution < HOUR else ():
        for blocks in long_blocks(row, grid):
            row[blocks] = np.nansum(row[blocks], axis=1, keepdims=True) / (
                blocks.shape[1] if is_energy else 1
            )
            longest, last = int(np.lcm(longest, blocks.shape[1])), max(last, int(blocks.max()))
    return (
        LongIntervals(longest * grid.resolution, grid.start + (last + 1) * grid.resolution) if last else None
    )


def long_blocks(row: np.ndarray, grid: TimeGrid) -> Iterator[np.ndarray]:
    """Yield the [intervals, steps] that one reading covers, for each length that is a part of an hour."""
    per_hour, observed = HOUR // grid.resolution, ~np.isnan(row)
    if HOUR % grid.resolution or observed.all():
        return
    clock = grid.clock(np.arange(1))[0]
    steps = np.arange((clock.ceil("h") - clock) // grid.resolution, len(row))
    for factor in (factor for factor in range(per_hour, 1, -1) if per_hour % factor == 0):
        blocks = steps[: len(steps) // factor * factor].reshape(-1, factor)
        if (
            is_long := _stretches(
                observed[blocks].sum(axis=1), SHORTEST_STRETCH // (factor * grid.resolution)
            )
        ).any():
            observed[blocks[is_long]] = True
            yield blocks[is_long]


def _stretches(counts: np.ndarray, shortest: int) -> np.ndarray:
    """Flag blocks with a single reading, in stretches where nearly all have one and none has more."""
    stretch = np.cumsum(counts > 1)
    single = counts == 1
    in_a_row = single & np.append(single[1:], False)
    return single & (np.bincount(stretch, weights=in_a_row)[stretch] >= shortest - 1)
