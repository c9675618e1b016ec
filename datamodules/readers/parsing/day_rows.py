"""A row per day: columns such as h1..h24, 0..47, 0:30..0:00 or 00:00-00:15."""

import re
from dataclasses import dataclass

import numpy as np

from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.readers.conventions import Side
from metercast.datamodules.readers.parsing import dates, headers, vocabulary
from metercast.datamodules.readers.parsing.numeric_times import INTERVALS_PER_DAY
from metercast.datamodules.readers.parsing.stamps import Stamps

NUMBERED = re.compile(r"(\D*?)[ _]?(\d{1,3})(?:\.0)?h?")
AROUND_A_CLOCK = re.compile(r"^[^\W\d]*[ _]?| ?[(\[]\w+[)\]]$")
PREFIXES = "p q v t i qh hour ending int kwh kw mw mwh value"


@dataclass(frozen=True)
class DayColumns:
    names: list[str]
    positions: np.ndarray
    """The position of each column's interval in the day, from 0."""
    per_day: int
    numbered: bool
    """Whether they count the intervals since midnight, or name clock times."""
    side: Side | None = "start"
    """The side of their intervals that the columns are named for. None if their order does not show it."""

    def stamps(self, days: Stamps, side: Side) -> Stamps:
        """Return the stamps of the cells, row by row."""
        positions = (self.positions - 1) % self.per_day if side == "end" else self.positions
        step, rows = DAY / self.per_day, len(days.codes)
        days = days.take(np.arange(rows).repeat(len(self.names)))
        times = days.times + np.tile(positions, rows) * step.to_timedelta64()
        midnights = days.times if self.numbered else None
        return days.at(times, are_intervals=True, step=step, days=midnights, lengths=None)


def find_day_columns(names: list[str]) -> DayColumns | None:
    return _clock_columns(names) or _numbered_columns(names)


def _clock_columns(names: list[str]) -> DayColumns | None:
    labels = {name: AROUND_A_CLOCK.sub("", name) for name in names}
    clocks = {name: match for name, label in labels.items() if (match := dates.CLOCK_ALONE.fullmatch(label))}
    if (count := len(clocks)) not in INTERVALS_PER_DAY:
        return None
    positions = np.array([dates.seconds_of_day(match) for match in clocks.values()]) * count / 86_400
    if sorted(positions % count) != list(range(count)):
        return None
    # Named for their ends, the columns close the day with 24:00, or with a 0:00 that stands beside 23:30.
    midnight = int(np.argmin(positions % count))
    beside = set(positions[max(0, midnight - 1) : midnight + 2])
    side: Side | None = "start" if 1 in beside else None
    if positions.max() == count or (count - 1 in beside and 1 not in beside):
        side = "end"
    return DayColumns(list(clocks), positions.astype(np.int64) % count, count, numbered=False, side=side)


def _numbered_columns(names: list[str]) -> DayColumns | None:
    """Find columns that number a day's intervals, with an hour more where the long day has its own."""
    families: dict[str, dict[int, str]] = {}
    prefixes = (vocabulary.HOUR, vocabulary.PERIOD, PREFIXES)
    for name in names:
        match = NUMBERED.fullmatch(name)
        if match and (not match[1] or headers.says_only(match[1], *prefixes)):
            families.setdefault(match[1].lower(), {})[int(match[2])] = name
    columns = max(families.values(), key=len, default={})
    numbers = sorted(columns)
    for count in INTERVALS_PER_DAY:
        if len(numbers) in (count, count + count // 24) and numbers[0] <= 1:
            positions = np.array(numbers) - numbers[0]
            if positions[-1] == len(numbers) - 1:
                return DayColumns([columns[number] for number in numbers], positions, count, numbered=True)
    return None
