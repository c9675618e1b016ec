"""The question that the readers ask where a file can be read in several ways, and its candidates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting, Text
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import describe_duration

ROWS_SHOWN = 3


@dataclass(frozen=True)
class Candidate:
    """One way to read a file, with the settings that choose it and a preview of what it gives."""

    description: str
    settings: tuple[Setting, ...]
    series: tuple[str, ...] = ()
    first_rows: tuple[tuple[str, str, float], ...] = ()
    """The series, the timestamp and the value of the first readings."""
    daily_sum: float | None = None
    """The sum of the first series' values over an average day."""
    resolution: str = ""

    @classmethod
    def of(cls, description: str, settings: Sequence[Setting], panel: Panel) -> Self:
        row = int(panel.observed.any(axis=1).argmax())
        steps = np.flatnonzero(panel.observed[row])
        values = panel.load[row, steps].astype(np.float64)
        times = map(panel.grid.label, steps[:ROWS_SHOWN])
        rows = tuple(
            (panel.series[row], time, float(f"{value:.7g}"))
            for time, value in zip(times, values, strict=False)
        )
        daily_sum = float(values.mean()) * panel.grid.steps_per_day
        return cls(
            description,
            tuple(settings),
            panel.series,
            rows,
            daily_sum,
            describe_duration(panel.grid.resolution),
        )

    @property
    def answer(self) -> dict[str, str | list[str] | None]:
        """The settings as keyword arguments, such as `{"stamps": "end"}`."""
        values = {setting.name.removeprefix("data."): setting.value for setting in self.settings}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    @property
    def preview(self) -> list[str]:
        """Lines that show the first readings and the daily sum."""
        if self.daily_sum is None:
            return []
        rows = [
            f"{series}  {pd.Timestamp(time).isoformat(' ', 'minutes')}  {value:.7g}"
            for series, time, value in self.first_rows
        ]
        meters = f"; {len(self.series):,} series: {list_names(self.series, 4)}" if self.series[1:] else ""
        return [*rows, f"daily sum {self.daily_sum:,.6g} in steps of {self.resolution}{meters}"]


class Question(InputError):
    """The evidence does not decide how to read a file. The settings of any candidate answer the question."""

    def __init__(self, reason: Text, candidates: Sequence[Candidate]) -> None:
        self.reason, self.candidates = Message.of(reason), tuple(candidates)
        message = self.reason + " Choose a reading:"
        for number, candidate in enumerate(self.candidates, start=1):
            settings = [piece for setting in candidate.settings for piece in (" ", setting)]
            preview = "".join(f"\n       {line}" for line in candidate.preview)
            message += Message.of(f"\n  {number}. {candidate.description}:", *settings, preview)
        super().__init__(message)

    def __reduce__(self) -> tuple[type[Self], tuple[Message, tuple[Candidate, ...]]]:
        return type(self), (self.reason, self.candidates)
