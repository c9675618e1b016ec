"""The windows of a task: every meter from midnight, or as the daily job, on each day of up to a year."""

from pathlib import Path

import numpy as np

from benchmarks.suite.tasks import TASKS, Task
from metercast.datamodules.covariates.temperature import celsius_of
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.panel.calendar import FEATURES, build_calendar
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.readers.formats.frames import with_frames
from metercast.datamodules.settings import DataSettings

LEVELS = (0.1, 0.5, 0.9)
EXTREME_SHARE = 0.03
"""The share of the days that count as the hottest, and as the coldest."""
TIMES_WITH_SHORT_HISTORY = 6
"""A short history costs Chronos-2 little, so its sample is this many times as large."""


class Trial:
    """A model's forecasts are [origins, meters, steps, LEVELS], with NaN where it has made none.

    The test part is the last year, or the last half of a shorter fleet. Validation is a quarter of the rest.
    """

    def __init__(self, task: Task, data: Path, part: Part, windows: int) -> None:
        self.task, self.data, self.part = task, data, part
        self.load, self.given = task.open(data)
        self.panel = panel = read_panel(
            DataSettings().updated(with_frames({"path": self.load, **self.given}))
        )
        grid, day = panel.grid, panel.grid.steps_per_day
        self.test_start = panel.steps - min(365 * day, panel.steps // 2)
        self.validation_start = 3 * self.test_start // 4
        self.given["split"] = [grid.label(self.validation_start), grid.label(self.test_start)]
        self.settings = DataSettings().updated(with_frames({"path": self.load, **self.given}))
        parts = {
            "validation": (self.validation_start, self.test_start),
            "test": (self.test_start, panel.steps),
        }
        every, self.steps = Timing.of(self.settings, grid).within(range(*parts[part])), task.days * day
        if not task.daily:
            every = every[int(np.argmin(grid.clock(every.origins[:day]).time)) :: day]
        self.schedule = every[every.lengths == self.steps]
        self.targets = self.schedule.origins[:, None] + np.arange(self.steps)
        self.actual = panel.load[:, self.targets].swapaxes(0, 1)
        before = np.ma.masked_invalid(panel.load[:, : self.test_start]).std(axis=1).filled(np.nan)
        self.scale = np.where(before > 0, before, np.nan)
        self.calendar = build_calendar(grid, np.arange(panel.steps), self.settings.country).features
        siblings = sum(other.fleet == task.fleet for other in TASKS) if task.meters else 1
        self.sample = self._draw(-(-windows // siblings) * (TIMES_WITH_SHORT_HISTORY if task.history else 1))

    def blank(self) -> np.ndarray:
        return np.full((*self.actual.shape, len(LEVELS)), np.nan, np.float32)

    def kinds_of_day(self) -> dict[str, np.ndarray]:
        """Return masks over [origins, 1, steps]."""
        day, holiday = self.panel.grid.steps_per_day, self.calendar[:, FEATURES.index("holiday")] > 0
        beside = (np.roll(holiday, day) | np.roll(holiday, -day)) & ~holiday
        kinds = {"holidays": holiday[self.targets], "beside": beside[self.targets]}
        if (celsius := celsius_of(self.panel)) is not None:
            warmth = np.ma.masked_invalid(take_steps(celsius, 0, self.panel.steps)[:, self.targets])
            daily = warmth.mean(axis=(0, 2)).filled(np.nan)[:, None]
            low, high = np.nanquantile(daily, [EXTREME_SHARE, 1 - EXTREME_SHARE])
            kinds |= {"hottest": daily >= high, "coldest": daily <= low}
        return {kind: mask[:, None] for kind, mask in kinds.items()}

    def _draw(self, windows: int) -> list[tuple[int, int]]:
        """Return the slow models' windows, as an origin's position and a meter. Each has its own day."""
        random, day, sample = np.random.default_rng(0), self.panel.grid.steps_per_day, []
        for days in np.array_split(np.arange(len(self.schedule)), min(windows, len(self.schedule))):
            at = int(random.choice(days))
            around = self.panel.load[:, self.schedule.cutoffs[at] - 2 * day : self.targets[at, -1] + 1]
            usable = np.flatnonzero(
                (np.ptp(around[:, : 2 * day], axis=1) > 0) & np.isfinite(around.sum(1) + self.scale)
            )
            sample += [(at, int(random.choice(usable)))] if len(usable) else []
        return sample
