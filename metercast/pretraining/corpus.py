"""The fleets that are pretrained on, and the windows that are drawn from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from metercast.datamodules.batch import DAY_FEATURES
from metercast.datamodules.covariates.temperature import celsius_of
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.calendar import build_calendar
from metercast.datamodules.panel.panel import Panel, take_steps
from metercast.datamodules.panel.timegrid import describe_duration
from metercast.datamodules.settings import DataSettings
from metercast.lightning_modules.networks.day_transformer.days import DAYS, HOURS, MOST_LEAD

WINDOW_HOURS = (DAYS + MOST_LEAD) * HOURS
VALIDATION_SHARE = 0.05
"""The end of each fleet's period, which is never trained on."""
FEWEST_DAYS, MOST_TRIES = 14, 50
SHARE_OF_SUMS, MOST_SUMMED = 0.25, 32


@dataclass(frozen=True)
class Window:
    load: np.ndarray
    """[hours, steps of an hour], with NaN in gaps."""
    calendar: np.ndarray
    """[features, hours]"""
    celsius: np.ndarray | None
    first_scored: int = 0


@dataclass(frozen=True)
class Fleet:
    load: np.ndarray
    """[meters, steps]"""
    steps_per_hour: int
    calendar: np.ndarray
    celsius: np.ndarray | None
    """[meters or 1, hours]"""
    weight: float
    extents: np.ndarray
    """[meters, 2]: the hour of each one's first reading, and that after its last."""

    @classmethod
    def of(cls, panel: Panel, settings: DataSettings, weight: float) -> "Fleet":
        per_hour, rest = divmod(panel.grid.steps_per_day, HOURS)
        if rest or panel.steps < FEWEST_DAYS * panel.grid.steps_per_day:
            raise InputError(
                f"{settings.path} has {panel.steps:,} steps of {describe_duration(panel.grid.resolution)}. "
                f"Pretraining needs {FEWEST_DAYS} days, in steps that divide an hour. Leave it out."
            )
        hours = np.arange(panel.steps // per_hour + WINDOW_HOURS + HOURS) * per_hour
        calendar = (
            build_calendar(panel.grid, hours, settings.country, panel.holidays).features[:, DAY_FEATURES].T
        )
        celsius, observed = celsius_of(panel), panel.observed
        extents = np.stack([observed.argmax(axis=1), panel.steps - observed[:, ::-1].argmax(axis=1)], axis=1)
        by_hour = None if celsius is None else take_steps(celsius, 0, panel.steps)[:, ::per_hour]
        return cls(panel.load, per_hour, calendar.copy(), by_hour, weight, extents // per_hour)

    @property
    def trained_hours(self) -> int:
        return int(self.load.shape[1] // self.steps_per_hour * (1 - VALIDATION_SHARE))

    def draw(self, per_hour: int, random: np.random.Generator, held_out: bool) -> Window | None:
        """Return a meter's window, or a sum's, unless it is mostly empty or constant."""
        meters, stop = len(self.load), self.load.shape[1] // self.steps_per_hour
        row, end = int(random.integers(meters)), stop if held_out else self.trained_hours
        first, last = self.extents[row][0], min(self.extents[row][1], end)
        earliest = max(0, self.trained_hours - DAYS * HOURS) if held_out else first
        start = int(random.integers(earliest, max(earliest + 1, last - WINDOW_HOURS)))
        rows = np.array([row])
        if meters > 3 and random.random() < SHARE_OF_SUMS:
            count = round(2 * (min(meters, MOST_SUMMED) / 2) ** random.random())
            rows = np.unique([row, *random.choice(meters, count, replace=False)])
        first_step, steps = start * self.steps_per_hour, WINDOW_HOURS * self.steps_per_hour
        cut = self.load[rows, first_step : min(first_step + steps, end * self.steps_per_hour)]
        if len(rows) > 1:
            cut = cut[(np.isnan(cut).mean(axis=1) < 0.02) | (rows == row)]
        load = take_steps(cut.sum(axis=0, keepdims=True), 0, steps).reshape(WINDOW_HOURS, per_hour, -1)
        known = load[~np.isnan(load)]
        if len(known) < FEWEST_DAYS / 2 * HOURS * self.steps_per_hour or known.min() == known.max():
            return None
        calendar = self.calendar[:, start : start + WINDOW_HOURS + HOURS]
        first_scored = self.trained_hours - start if held_out else 0
        return Window(load.mean(axis=2), calendar, self._celsius_at(row, start), first_scored)

    def borrow_celsius(self, clock: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """Return the temperatures of any weeks of the training that start at this time of day."""
        assert self.celsius is not None
        start = int(random.integers(max(1, self.trained_hours - WINDOW_HOURS - HOURS)))
        start += int((clock @ self.calendar[:2, start : start + HOURS]).argmax())
        return self._celsius_at(int(random.integers(len(self.celsius))), start)

    def _celsius_at(self, row: int, start: int) -> np.ndarray | None:
        if self.celsius is None:
            return None
        values = take_steps(self.celsius[[row % len(self.celsius)]], start, start + WINDOW_HOURS)[0]
        known = np.flatnonzero(~np.isnan(values))
        is_whole = len(known) > 0.9 * WINDOW_HOURS
        return np.interp(np.arange(WINDOW_HOURS), known, values[known]) if is_whole else None


class Corpus:
    def __init__(self, fleets: Sequence[Fleet]) -> None:
        self.fleets = fleets
        self._with_weather = [fleet for fleet in fleets if fleet.celsius is not None]

    def serves(self, per_hour: int) -> bool:
        return any(fleet.steps_per_hour % per_hour == 0 for fleet in self.fleets)

    def draw(self, per_hour: int, random: np.random.Generator, held_out: bool = False) -> Window:
        fine_enough = [fleet for fleet in self.fleets if fleet.steps_per_hour % per_hour == 0]
        for _ in range(MOST_TRIES):
            if window := _choose(fine_enough, random).draw(per_hour, random, held_out):
                return window
        raise InputError(
            Message("Nearly all weeks of the corpus are empty or constant. Check it with {command.inspect}.")
        )

    def with_other_weather(self, window: Window, random: np.random.Generator) -> Window:
        if not self._with_weather:
            return window
        fleet = _choose(self._with_weather, random)
        return replace(window, celsius=fleet.borrow_celsius(window.calendar[:2, 0], random))


def _choose(fleets: Sequence[Fleet], random: np.random.Generator) -> Fleet:
    shares = np.cumsum([fleet.weight for fleet in fleets])
    return fleets[shares.searchsorted(random.random() * shares[-1])]
