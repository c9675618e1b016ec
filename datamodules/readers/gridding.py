"""Put readings on a regular grid: zones, clock changes, duplicates."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names
from datamodules.readers.layouts import Readings
from datamodules.timegrid import DAY, TimeGrid, describe_duration

MOST_EMPTY_STEPS_PER_READING = 20
MOST_CONFLICTS = 0.05


@dataclass(frozen=True)
class Clock:
    """How to understand a file's timestamps."""

    timezone: str | None
    file_timezone: str | None
    stamps: Literal["start", "end"] | None


@dataclass(frozen=True)
class Gridded:
    values: np.ndarray
    """float32 [columns, series, steps]. A table without a series column has one series."""
    grid: TimeGrid
    repairs: list[str]


def put_on_grid(readings: Readings, clock: Clock) -> Gridded:
    repairs: list[str] = []
    values, name = readings.values, readings.table.path.name
    if infinite := int(np.isinf(values).sum()):
        values = np.where(np.isinf(values), np.nan, values)
        repairs.append(f"Took {infinite:,} infinite values in {name} as missing.")
    series = (
        np.zeros(len(values), np.int64) if readings.series is None else readings.series.codes.astype(np.int64)
    )
    resolution = _resolution(readings)
    times, timezone = _interval_starts(readings, series, clock, resolution, repairs)

    has_value = ~np.isnan(values).all(axis=1)
    if skipped := int((times.isna() & has_value).sum()):
        example = readings.stamps.times[np.argmax(times.isna() & has_value)]
        repairs.append(
            f"Dropped {skipped:,} rows of {name} at times that a clock change skips, such as {example}."
        )
    kept = np.flatnonzero(times.notna() & has_value)
    if not len(kept):
        raise InputError(f"{readings.table.path} holds no readings: every value is empty. Export it again.")
    if len(kept) < len(values):
        times, values, series = times[kept], values[kept], series[kept]
    steps = _steps(readings, kept, times, resolution)

    series_count = 1 if readings.series is None else len(readings.series.categories)
    length = int(steps.max()) + 1
    cells, values = _merge_duplicates(readings, kept, series * length + steps, values, repairs)
    gridded = np.full((values.shape[1], series_count * length), np.nan, dtype=np.float32)
    gridded[:, cells] = values.T
    grid = TimeGrid(times.min(), resolution, timezone)
    if timezone is None:
        repairs += _skipped_hours(name, grid, steps)
    return Gridded(gridded.reshape(-1, series_count, length), grid, repairs)


def _resolution(readings: Readings) -> pd.Timedelta:
    """The most common step between timestamps."""
    distinct = readings.stamps.times.unique().sort_values()
    if len(distinct) < 2:
        raise InputError(f"{readings.table.path} has only one timestamp. It needs a history of readings.")
    resolution = pd.Series(distinct[1:] - distinct[:-1]).mode().iloc[0]
    if DAY % resolution:
        raise InputError(
            f"The timestamps of {readings.table.path} are mostly {describe_duration(resolution)} apart, "
            "which does not divide a day. Export daily or finer readings, or check --data.time_column."
        )
    return resolution


def _interval_starts(
    readings: Readings, series: np.ndarray, clock: Clock, resolution: pd.Timedelta, repairs: list[str]
) -> tuple[pd.DatetimeIndex, str | None]:
    """In UTC if a zone is known, with NaT for times that do not exist; and the consumers' zone."""
    times = readings.stamps.times
    written_zone = _zone_name(times) or clock.file_timezone or clock.timezone
    timezone = clock.timezone or written_zone
    back = resolution if clock.stamps == "end" and not readings.stamps_mark_start else pd.Timedelta(0)
    if resolution == DAY:
        # Local days have 23 to 25 hours, so daily data stay on the clock.
        if readings.stamps.varying_offsets:
            return times.tz_localize(None).ceil("D") - back, None
        local = times.tz_convert(timezone) if times.tz and not times.equals(times.normalize()) else times
        return local.tz_localize(None).normalize() - back, None
    if written_zone is None:
        return times - back, None
    if times.tz is not None:
        if readings.stamps.varying_offsets and not clock.timezone:
            repairs.append(
                f"The offsets in {readings.table.path.name} change, and name no zone. The calendar uses "
                f"{timezone} all year; add --data.timezone to follow the local clock."
            )
        return times.tz_convert(None) - back, timezone
    starts = _localise(times - back, series, written_zone)
    if back:
        # At a clock change, files label an interval by the clock at its end, or by its start plus a step.
        starts = max(starts, _localise(times, series, written_zone) - back, key=lambda each: each.nunique())
    return starts, timezone


def _zone_name(times: pd.DatetimeIndex) -> str | None:
    if times.tz is None:
        return None
    named = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    offset = times[0].strftime("%z")
    return named or ("UTC" if offset == "+0000" else f"UTC{offset[:3]}:{offset[3:5]}")


def _localise(clock: pd.DatetimeIndex, series: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """A doubled hour is summer time where a series has it first, and standard time where it has it again."""
    doubled = clock.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    summer = np.ones(len(clock), dtype=bool)
    if doubled.any():
        rows = pd.DataFrame({"series": series[doubled], "time": clock[doubled]})
        newest_first = np.median(np.diff(clock[series == series[0]].asi8)) < 0
        summer[doubled] = ~rows.duplicated(keep="last" if newest_first else "first").to_numpy()
    return clock.tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert(None)


def _steps(
    readings: Readings, kept: np.ndarray, times: pd.DatetimeIndex, resolution: pd.Timedelta
) -> np.ndarray:
    def refuse(row: int, problem: str) -> InputError:
        place, time = readings.table.place(readings.lines[kept[row]]), readings.stamps.times[kept[row]]
        return InputError(f"{place}: {time} {problem} Correct or delete that row.")

    steps, remainder = np.divmod((times - times.min()).to_numpy(), resolution.to_timedelta64())
    if remainder.any():
        stray = remainder != pd.Series(remainder).mode().iloc[0]
        raise refuse(
            int(np.argmax(stray)), f"is off the file's grid of {describe_duration(resolution)} steps."
        )
    if steps.max() > MOST_EMPTY_STEPS_PER_READING * len(pd.unique(steps)) + 1000:
        raise refuse(int(np.argmax(np.abs(steps - np.median(steps)))), "lies far from the other timestamps.")
    return steps


def _merge_duplicates(
    readings: Readings, kept: np.ndarray, cells: np.ndarray, values: np.ndarray, repairs: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    repeated = pd.Index(cells).duplicated(keep=False)
    if not repeated.any():
        return cells, values
    by_cell = pd.DataFrame(values[repeated]).groupby(cells[repeated])
    merged = by_cell.mean()
    conflicts = merged.index[(by_cell.max() > by_cell.min()).any(axis=1)]
    name = readings.table.path.name
    if len(conflicts):
        row = kept[np.argmax(cells == conflicts[0])]
        time = readings.stamps.times[row]
        if len(conflicts) > MOST_CONFLICTS * (len(merged) + (~repeated).sum()):
            raise InputError(
                f"{readings.table.place(readings.lines[row])}: {time} has several different readings, as do "
                "many other times. Name the column that tells them apart with --data.series_column, or "
                "give each reading its full time."
            )
        repairs.append(
            f"Averaged different readings at {len(conflicts):,} doubled timestamps of {name}, such as "
            f"{time}. If clock changes doubled them, add --data.timezone."
        )
    if len(merged) > len(conflicts):
        repairs.append(
            f"Merged equal readings at {len(merged) - len(conflicts):,} doubled timestamps of {name}."
        )
    return np.append(cells[~repeated], merged.index), np.concatenate([values[~repeated], merged.to_numpy()])


def _skipped_hours(name: str, grid: TimeGrid, steps: np.ndarray) -> list[str]:
    """Single night hours without any reading, as a clock change leaves in a file without a zone."""
    present = np.unique(steps)
    hour_gap = (np.diff(present) - 1) * grid.resolution.to_timedelta64() == np.timedelta64(1, "h")
    starts = grid.clock(present[:-1][hour_gap] + 1)
    starts = starts[(starts.hour < 4) & (starts.minute == 0)]
    if starts.empty:
        return []
    return [
        f"{name} skips the hour at {list_names(starts, 3)}, which stays a gap. "
        "If clock changes skipped it, add --data.timezone."
    ]
