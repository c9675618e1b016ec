"""Splits by time, and the periods that a model has seen, which `test` must never score."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import TimeGrid

Part = Literal["training", "validation", "test"]
GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
MOST_TEST_POINTS = 10**8


@dataclass(frozen=True)
class Split:
    """The steps at which the parts begin. With a checkpoint's times they may lie outside the data."""

    validation_start: int
    test_start: int
    end: int
    training_start: int = 0

    def steps(self, part: Part) -> range:
        start, stop = {
            "training": (self.training_start, self.validation_start),
            "validation": (self.validation_start, self.test_start),
            "test": (self.test_start, self.end),
        }[part]
        return range(max(start, 0), max(min(stop, self.end), 0))

    def training_origins(self, lookback: int, horizon: int) -> np.ndarray:
        """Return the origins whose lookback and horizon fit inside the training part."""
        steps = self.steps("training")
        return np.arange(steps.start + lookback, steps.stop - horizon + 1)


def make_split(setting: list[float | str], grid: TimeGrid, steps: int) -> Split:
    if len(setting) == 2 and all(isinstance(entry, str) for entry in setting):
        validation_start, test_start = (
            grid.first_step_from(str(entry), Setting("data.split")) for entry in setting
        )
        if validation_start >= test_start:
            raise InputError(
                Message("{data.split} must give the start of validation first, then a later test start.")
            )
        return Split(validation_start, test_start, steps)
    try:
        # From the text, as 0.7 * 90 is 62.99... in floating point.
        training, validation, test = (Fraction(str(entry)) for entry in setting)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            Message(
                "{data.split} takes three fractions, such as [0.7,0.1,0.2], or the two dates where "
                "validation and test start, such as [2023-07-01,2023-10-01]."
            )
        ) from None
    if min(training, validation, test) <= 0 or abs(training + validation + test - 1) > 1e-9:
        raise InputError(
            Message(
                "The fractions of {data.split} must be above 0 and add up to 1, unlike {given}.",
                given=setting,
            )
        )
    return Split(math.floor(training * steps), steps - math.floor(test * steps), steps)


def even_sample(count: int, size: float, per_day: int = 1) -> np.ndarray:
    """Return this many of 0..count-1 in order, spread evenly over the whole and over the times of day."""
    by_time_of_day = np.argsort(np.arange(count) % per_day, kind="stable")
    return np.sort(by_time_of_day[np.argsort(np.arange(count) * GOLDEN_SECTION % 1)[: math.ceil(size)]])


def coprime_stride(at_least: float, steps_per_week: int) -> int:
    """Return the smallest stride from `at_least` up whose origins still visit every step of the week."""
    stride = max(1, math.ceil(at_least))
    while math.gcd(stride, steps_per_week) != 1:
        stride += 1
    return stride


@dataclass(frozen=True)
class SeenPeriod:
    series: tuple[str, ...]
    start: str | None
    end: str
    """The first time that was neither trained nor validated on."""

    def shared_with(self, panel: Panel, first: int) -> list[str]:
        """Return the period's meters that the Panel has, if it overlaps the steps from `first` on."""
        start = checkpoint_step(self.start or panel.grid.label(0), panel)
        end = checkpoint_step(self.end, panel)
        present = set(panel.series) if first < end and start < panel.steps else set()
        return [name for name in self.series if name in present]


def first_unseen_step(periods: Iterable[SeenPeriod], panel: Panel, first: int) -> int:
    ends = [period.end for period in periods if period.shared_with(panel, first)]
    return max((checkpoint_step(end, panel) for end in ends), default=first)


def checkpoint_step(time: str, panel: Panel) -> int:
    return panel.grid.first_step_from(time, "The checkpoint's time")
