"""Errors by horizon step, hour of the day and holiday, and in each day's peak."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metercast.datamodules.panel.timegrid import HOUR, TimeGrid
from metercast.datamodules.preparation.schedule import Schedule
from metercast.lightning_modules.forecasts.forecast import Forecast

SUMS = ("points", "absolute", "scaled_points", "scaled_absolute")
PEAK_SUMS = ("peaks", "peak_absolute", "peak_hours")


@dataclass(frozen=True)
class Breakdown:
    """Tables of SUMS, with a row per horizon step, per hour of the day, and for other days and holidays."""

    by_step: pd.DataFrame
    by_hour: pd.DataFrame
    by_holiday: pd.DataFrame

    def __add__(self, other: "Breakdown") -> "Breakdown":
        return Breakdown(*map(pd.DataFrame.add, vars(self).values(), vars(other).values()))

    def figures(self) -> dict[str, Any]:
        other_days, holidays = pd.DataFrame(_means(self.by_holiday), dtype=object).to_dict("records")
        by_step, by_hour = _means(self.by_step), _means(self.by_hour)
        return {"by_step": by_step, "by_hour": by_hour, "holidays": holidays, "other_days": other_days}


class LocalDays:
    """Where the steps of a schedule's forecasts lie in the local day."""

    def __init__(self, grid: TimeGrid, schedule: Schedule, is_holiday: np.ndarray) -> None:
        """`is_holiday` runs from the first origin to the last one's horizon."""
        first = int(schedule.origins[0])
        clock = grid.clock(np.arange(first - 1, first + len(is_holiday) + 1))
        self._first, self._hours_per_step, self.horizon = first, grid.resolution / HOUR, schedule.horizon
        self.kinds = torch.from_numpy(clock.hour.to_numpy()[1:-1].astype(np.int64) + 24 * is_holiday)
        """The hour, plus 24 on a holiday."""
        dates = clock.normalize()
        self._day_starts = torch.from_numpy(np.flatnonzero(dates[1:] > dates[:-1]) + first)
        self._has_peaks = grid.steps_per_day > 1 and len(self._day_starts) > 1

    def kinds_from(self, origins: Tensor) -> Tensor:
        return self.kinds.unfold(0, self.horizon, 1).index_select(0, origins - self._first)

    def peak_sums(self, forecast: Forecast) -> Tensor:
        """Return [windows, channels, PEAK_SUMS] over the local days that a window holds without a gap."""
        sums = torch.zeros(*forecast.rows.shape, len(PEAK_SUMS), dtype=torch.float64)
        starts, origins = self._day_starts, forecast.origins
        day = torch.searchsorted(starts, origins)
        while self._has_peaks:
            begins, ends = (starts[(day + later).clamp(max=len(starts) - 1)] - origins for later in (0, 1))
            (windows,) = ((begins < ends) & (ends <= self.horizon)).nonzero(as_tuple=True)
            if not len(windows):
                break
            steps = torch.arange(self.horizon)
            outside = ((steps < begins[windows, None]) | (steps >= ends[windows, None]))[:, None]
            whole = (forecast.observed[windows] | outside).all(dim=-1)
            predicted, actual = (
                load[windows].masked_fill(outside, -torch.inf).max(dim=-1)
                for load in (forecast.scored_values, forecast.actual)
            )
            height = (predicted.values.double() - actual.values).abs()
            hours = (predicted.indices - actual.indices).abs().double() * self._hours_per_step
            peaks = torch.stack([torch.ones_like(hours), height, hours], -1)
            sums[windows] += torch.where(whole[..., None], peaks, 0)
            day += 1
        return sums


def tabulate(sums: Tensor) -> Breakdown:
    """Build the tables from sums of shape [SUMS, horizon, 48 kinds of step]."""
    by_kind = sums.sum(dim=1).unflatten(1, (2, 24))
    parts = (sums.sum(dim=2), by_kind.sum(dim=1), by_kind.sum(dim=2))
    return Breakdown(*(pd.DataFrame(part.T.numpy(), columns=SUMS) for part in parts))


def _means(sums: pd.DataFrame) -> dict[str, list[float | None]]:
    def ratios(above: str, below: str) -> list[float | None]:
        pairs = zip(sums[above], sums[below], strict=True)
        return [total / points if points else None for total, points in pairs]

    return {
        "points": [int(points) for points in sums["points"]],
        "mae": ratios("absolute", "points"),
        "mae_scaled": ratios("scaled_absolute", "scaled_points"),
    }
