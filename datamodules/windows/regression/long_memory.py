"""The regression's forecasts for any windows of a Panel.

A meter is fitted anew on fixed Mondays, on what was known by then. So a backtest needs few fits, and gives
the same forecasts as `predict`.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from metercast.datamodules.panel.panel import Panel, take_steps
from metercast.datamodules.screening.repairs import Repairs
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.regression.day_features import LocalCalendar
from metercast.datamodules.windows.regression.design import Design, FitPeriod, Inputs, MeterFit
from metercast.datamodules.windows.regression.hours import HOURS, Hours, steps_per_cycle
from metercast.datamodules.windows.regression.table import RegressionTable

MOST_DAYS = 3 * 365 + 35
"""The days that a fit learns from. They span three of every moving feast."""
FEWEST_DAYS, FEWEST_DAYS_WITH_COVARIATES = 70, 28
"""The network reads eight weeks and the temperature itself, so until then only other covariates add to it."""
DAYS_OF_WEEKLY_FITS, DAYS_BETWEEN_FITS = 182, 28
MOST_DAYS_LATE = 10
MARGIN_DAYS = 2 * DAYS_BETWEEN_FITS
FIRST_MONDAY = 4
Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Keeps the values that were used last. Unlike a method with `lru_cache`, it can be pickled."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[Hashable, Value]()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        self._values[key] = value = self._values.pop(key) if key in self._values else make()
        if len(self._values) > self._size:
            del self._values[next(iter(self._values))]
        return value


class LongMemory:
    def __init__(self, panel: Panel, settings: DataSettings, inputs: Inputs, span: int) -> None:
        """`span` is the number of steps to forecast after the last known reading."""
        self._panel, self._settings, self._inputs = panel, settings, inputs
        self._leads = -(-span // panel.grid.steps_per_day)
        temperatures = {covariate.name for covariate in inputs.lists[0]} if inputs.has_temperature else set()
        has_others = any(covariate.name not in temperatures for covariate in inputs.covariates)
        self._fewest_days = FEWEST_DAYS_WITH_COVARIATES if has_others else FEWEST_DAYS
        self._hours, self._loads, self._keys = Cache[Hours](60), Cache[np.ndarray](64), Cache[bytes](4096)
        self._designs, self._fits = Cache[Design](24), Cache[MeterFit](64)
        self._tables = Cache[RegressionTable | None](1500 // self._leads)

    def forecast(
        self, rows: np.ndarray, cutoffs: np.ndarray, steps: np.ndarray, repairs: Repairs | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return `Batch.regression` and `Batch.explained` by window, with 0 where the history is too short.

        No covariate is read beyond the first `steps` of a window. The result is None if no window has any.
        """
        day, results = self._panel.grid.steps_per_day, None
        latest = self._panel.steps + MOST_DAYS_LATE * day
        for window in np.flatnonzero((self._fewest_days * day <= cutoffs) & (cutoffs <= latest)):
            own = repairs[repairs.windows == window] if repairs and window in repairs.windows else None
            hours_ahead = int(steps[window]) * HOURS // day
            if found := self._for_window(int(rows[window]), int(cutoffs[window]), hours_ahead, own):
                regression, explained = results = results or (
                    np.zeros((len(rows), *found[0].shape), np.float32),
                    np.zeros((len(rows), *found[1].shape), np.float32),
                )
                regression[window], explained[window] = found
        return results

    def _for_window(
        self, row: int, cutoff: int, hours_ahead: int, repairs: Repairs | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        hours, load = self._hours_through(cutoff), self._panel.load[row]
        origin, first_reading = hours.at_step(cutoff), hours.at_step(int(self._panel.observed[row].argmax()))
        period = _period(hours.day_of(first_reading), hours.day_of(origin - 1))
        if period.monday - period.first < self._fewest_days:
            return None
        key = (hours.first_step, period, self._keys.get(row, lambda: self._inputs.key(row)))
        timing = origin % HOURS, hours_ahead

        def design() -> Design:
            return self._designs.get(
                key, lambda: Design(self._inputs, row, self._calendar, hours, period, self._leads)
            )

        def usual_fit() -> MeterFit:
            return design().fit(row, self._loads.get((row, hours.first_step), lambda: hours.means(load)))

        def table_of(fit: MeterFit) -> RegressionTable | None:
            has_enough = fit.days_read >= 0.9 * self._fewest_days
            return RegressionTable.of(design(), fit, *timing) if has_enough else None

        if repairs:  # No other window has this history, so nothing is kept.
            repaired = repairs.apply(take_steps(load[None], 0, cutoff))[0]
            table = table_of(design().fit(row, hours.means(repaired)))
        else:
            table = self._tables.get(
                (row, key, timing), lambda: table_of(self._fits.get((row, key), usual_fit))
            )
        return table.at(origin) if table else None

    def _hours_through(self, origin: int) -> Hours:
        grid, steps = self._panel.grid, self._panel.steps
        offset = origin % steps_per_cycle(grid.steps_per_day)
        return self._hours.get(offset, lambda: Hours.through(offset, grid, MARGIN_DAYS, steps))

    @cached_property
    def _calendar(self) -> LocalCalendar:
        hours, settings = self._hours_through(0), self._settings
        days = range(hours.day_of(0), hours.day_of(-1))
        return LocalCalendar.of(days, settings.country, self._panel.holidays, settings.calendar_version)


def _period(first_day: int, last_day: int) -> FitPeriod:
    """Return the FitPeriod of a meter whose readings begin and, so far, end on these days."""
    latest = last_day - (last_day - FIRST_MONDAY) % DAYS_BETWEEN_FITS
    length = DAYS_BETWEEN_FITS if latest - first_day > DAYS_OF_WEEKLY_FITS else 7
    monday = last_day - (last_day - FIRST_MONDAY) % length
    return FitPeriod(max(first_day, monday - MOST_DAYS), monday, monday + length)
