"""Runs of zeros or of one repeated value, and how long such runs usually are for their meter.

Runs are counted in readings, so a gap does not end one. Each run is judged by its meter's earlier weeks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HABIT_WEEKS = 26
"""How many weeks show what is usual for a meter."""
PROBATION_WEEKS = 4
"""The latest weeks do not count towards a habit, so a fault that repeats does not excuse itself."""
FEWEST_HABIT_WEEKS = 3
"""In how many of those weeks a run must occur to be a habit."""
UNKNOWN_DAYS = 1.5
"""What stands for the usual run in a meter's first week, so that its first weekend passes."""


@dataclass(frozen=True)
class Runs:
    """Each array has an entry per run, in the order of rows and time."""

    row: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    """The steps of its first reading, and after its last."""
    readings: np.ndarray
    usual: np.ndarray
    """The readings of the meter's usual longest run of this kind. In its first week, that is unknown."""
    is_leading: np.ndarray
    """Whether it starts with the meter's first reading."""
    is_ongoing: np.ndarray
    """Whether it lasts up to the meter's last reading."""

    def __getitem__(self, chosen: np.ndarray) -> "Runs":
        return Runs(**{name: values[chosen] for name, values in vars(self).items()})


class PackedReadings:
    """The readings of some meters without their gaps, one meter after the other."""

    def __init__(self, load: np.ndarray, steps_per_day: int) -> None:
        self.observed, self.day = ~np.isnan(load), steps_per_day
        self.values, self.counts = load[self.observed], np.count_nonzero(self.observed, axis=1)
        self.offsets = self.counts.cumsum() - self.counts

    def runs_of(self, flags: np.ndarray) -> Runs:
        """Return the runs of the readings that are flagged. `flags` is like `values`."""
        return self._runs(flags, flags[1:] & flags[:-1])

    def zero_runs(self) -> Runs:
        return self.runs_of(self.values == 0)

    def repeat_runs(self, ignored: np.ndarray | None = None) -> Runs:
        """Return the runs of two or more equal readings, other than zeros or the `ignored` ones."""
        counts = self.values != 0 if ignored is None else ~ignored
        joined = (self.values[1:] == self.values[:-1]) & counts[1:] & self._same_row
        flags = np.zeros(len(self.values), dtype=bool)
        flags[1:] |= joined
        flags[:-1] |= joined
        return self._runs(flags, joined)

    @cached_property
    def _same_row(self) -> np.ndarray:
        """Whether each reading but the first belongs to the meter of the one before."""
        same = np.ones(len(self.values) + 1, dtype=bool)
        same[self.offsets] = False
        return same[1:-1]

    @cached_property
    def _places(self) -> np.ndarray:
        return np.flatnonzero(self.observed)

    def _runs(self, flags: np.ndarray, joined: np.ndarray) -> Runs:
        """`joined` tells for each two neighbours whether they are in one run."""
        joined, starts, ends = joined & self._same_row, flags.copy(), flags.copy()
        starts[1:] &= ~joined
        ends[:-1] &= ~joined
        first, last = np.flatnonzero(starts), np.flatnonzero(ends)
        places = self._places if len(first) else first
        row, first_step = np.divmod(places[first], self.observed.shape[1])
        position, readings = first - self.offsets[row], last - first + 1
        # A meter's weeks count from the end of a leading run, as it may not have been in use before.
        unused = np.zeros(len(self.counts), dtype=int)
        unused[row[position == 0]] = readings[position == 0]
        week = np.maximum(position - unused[row], 0) // (7 * self.day)
        usual = np.where(
            week > 0, _usual_longest(row, week, readings * (position > 0)), round(UNKNOWN_DAYS * self.day)
        )
        stop = places[last] % self.observed.shape[1] + 1
        is_ongoing = position + readings == self.counts[row]
        return Runs(row, first_step, stop, readings, usual, position == 0, is_ongoing)


def habit_weeks(weeks: np.ndarray) -> np.ndarray:
    """Return how many of a meter's first weeks may show its habits, once it has this many whole weeks."""
    return np.maximum(weeks - PROBATION_WEEKS, -(-weeks // 2))


def _usual_longest(row: np.ndarray, week: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Return for each run the length that its meter's runs reached in several of the earlier weeks."""
    rows, row = np.unique(row, return_inverse=True)
    weeks = int(week.max(initial=0)) + 1
    longest = np.zeros((len(rows), HABIT_WEEKS + weeks), dtype=np.int64)
    np.maximum.at(longest, (row, HABIT_WEEKS + week), readings)
    known = habit_weeks(np.arange(weeks))
    ordered = np.sort(sliding_window_view(longest, HABIT_WEEKS, axis=1)[:, known], axis=-1)
    rank = np.clip(-(-known // 2), 1, FEWEST_HABIT_WEEKS)  # Of few weeks, half of them must do.
    return np.asarray(ordered[row, week, -rank[week]])
