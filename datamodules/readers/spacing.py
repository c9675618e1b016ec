"""The step between a file's timestamps, their jitter, and those that stray."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.readers.conventions import Conventions
from datamodules.readers.layouts import Readings
from datamodules.timegrid import DAY, HOUR, MINUTE, describe_duration

SECOND = pd.Timedelta(seconds=1)
USUAL_STEPS = [SECOND * seconds for seconds in (1, 2, 5, 10, 15, 30)]
USUAL_STEPS += [MINUTE * minutes for minutes in (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 720, 1440)]
MOST_JITTER = 5 * MINUTE
MOST_JITTER_SHARE = 0.2
LONGEST_GAP_TO_STRAYS = 366 * DAY
MOST_EMPTY_STEPS_PER_READING = 20
YEARS = (1901, 2199)


def refuse_strays(readings: Readings, rows: np.ndarray) -> None:
    """A few stamps far from the rest are typos or placeholders, and would make the grid huge."""
    distinct = readings.stamps.distinct(rows)
    stray = (distinct.year < YEARS[0]) | (distinct.year > YEARS[1])
    if not stray.any() and len(distinct) > 2:
        gaps = distinct[1:] - distinct[:-1]
        widest = int(gaps.argmax())
        before = np.arange(len(distinct)) <= widest
        fewer = before if 2 * before.sum() < len(distinct) else ~before
        span = distinct[-1] - distinct[0]
        is_far = gaps[widest] > max(LONGEST_GAP_TO_STRAYS, span / 2) or span > gaps.median() * (
            MOST_EMPTY_STEPS_PER_READING * len(distinct) + 1000
        )
        stray = fewer & is_far & (fewer.sum() <= max(2, len(distinct) // 100))
    if stray.any():
        row = rows[np.argmax(readings.stamps.times[rows].isin(distinct[stray]))]
        raise readings.refusal(row, "lies far from the other timestamps. Correct or delete that row.")


def find_step(readings: Readings, rows: np.ndarray, conventions: Conventions) -> pd.Timedelta:
    """From the `rows` that have values. Where it changes within the file, the finest."""
    if readings.stamps.step is not None:
        return readings.stamps.step
    distinct = readings.stamps.distinct(rows)
    if len(distinct) < 2:
        return conventions.recall(
            "step", f"{readings.origin.path} has only one timestamp. It needs a history of readings."
        )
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
            f"The timestamps of {readings.origin.path} are mostly {describe_duration(step)} apart, "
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
        raise readings.refusal(
            rows[np.argmax(stray)],
            f"is off the file's grid of {describe_duration(step)} steps. Correct or delete that row.",
        )
    if moved := int(np.count_nonzero(off[rows])):
        repairs.append(
            f"Moved {moved:,} timestamps of {readings.origin.name} onto the grid of "
            f"{describe_duration(step)}, "
            f"by up to {np.abs(off[rows]).max() / 1e6:g} seconds."
        )
    # Stamps such as 00:14:59 or 00:59 are the last moment of their interval.
    closing = set(np.unique(off[rows])) in ({-(10**6)}, {-6 * 10**7})
    times = stamps.times - off.astype("timedelta64[us]")
    return replace(readings, stamps=replace(stamps, times=times, side="end" if closing else stamps.side))


def _step_despite_jitter(times: pd.DatetimeIndex, series: np.ndarray) -> pd.Timedelta:
    """The usual step that most distances between a series' readings come close to."""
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
    """Whether stamps follow each other at this step for some hours, as jitter would not make them."""
    length = max(4, 6 * HOUR // step)
    regular = np.asarray(distinct[1:] - distinct[:-1] == step)
    return len(regular) >= length and bool(pd.Series(regular).rolling(length).sum().max() == length)
