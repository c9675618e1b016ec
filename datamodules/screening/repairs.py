"""What a forecast reads in place of the readings as they are. Each window is judged by its own past alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from metercast.datamodules.screening import last_readings, levels
from metercast.datamodules.screening.dips import LONGEST_DIP

HISTORY_DAYS = 63
MOST_CANDIDATES = 4
"""How many possible steps in level are examined in one history."""


@dataclass(frozen=True)
class Repairs:
    """The histories that differ from the load. Each array has an entry per repaired window."""

    windows: np.ndarray
    """Their positions among the windows that were screened."""
    load: np.ndarray
    """[repaired, HISTORY_DAYS of steps] up to the cutoff, with NaN in gaps."""
    factor: np.ndarray
    """What brings readings from before this history to the present level."""
    latest_factor: np.ndarray
    latest_age: np.ndarray
    """The size of the latest step in level, and how many steps before the cutoff it came. Else 1 and 0."""
    odd_readings: np.ndarray
    """How many of the last readings were replaced."""

    @classmethod
    def unchanged(cls, windows: np.ndarray, load: np.ndarray) -> "Repairs":
        ones, zeros = np.ones((2, len(windows))), np.zeros((2, len(windows)), dtype=int)
        return cls(windows, load, ones[0], ones[1], zeros[0], zeros[1])

    def __getitem__(self, chosen: np.ndarray) -> "Repairs":
        return Repairs(**{name: values[chosen] for name, values in vars(self).items()})

    def apply(self, load: np.ndarray) -> np.ndarray:
        """Return [repaired, any number of steps] up to the cutoff as they are after the repairs."""
        older = load[:, : -self.load.shape[1]] * self.factor[:, None].astype(np.float32)
        return np.concatenate([older, self.load[:, -load.shape[1] :]], axis=1)


class Histories:
    """The load before each of some windows' cutoffs. Windows of one meter share their memory."""

    def __init__(self, load: np.ndarray, rows: np.ndarray, cutoffs: np.ndarray, day: int) -> None:
        self.day, self.steps = day, HISTORY_DAYS * day
        meters, self._rows = np.unique(rows, return_inverse=True)
        start, stop = int(cutoffs.min()) - self.steps, int(cutoffs.max())
        self._firsts = cutoffs - self.steps - start
        self._load = np.full((len(meters), stop - start), np.nan, dtype=np.float32)
        known = load[meters, max(start, 0) : max(stop, 0)]
        self._load[:, max(-start, 0) :][:, : known.shape[1]] = known

    @classmethod
    def of(cls, histories: np.ndarray, day: int) -> "Histories":
        count, steps = histories.shape
        return cls(histories, np.arange(count), np.full(count, steps), day)

    def take(self, windows: np.ndarray | slice) -> np.ndarray:
        return sliding_window_view(self._load, self.steps, axis=1)[self._rows[windows], self._firsts[windows]]

    @cached_property
    def daily_sizes(self) -> np.ndarray:
        """`levels.daily_sizes` of all windows, at the cost of one pass over each meter."""
        if self._load.shape[1] == self.steps:  # All have one cutoff.
            return levels.daily_sizes(self._load, self.day)[self._rows].astype(np.float32)
        totals = np.zeros((2, len(self._load), self._load.shape[1] + 1))
        np.cumsum(np.fmax(np.abs(self._load), 0), axis=1, dtype=np.float64, out=totals[0, :, 1:])
        np.cumsum(~np.isnan(self._load), axis=1, out=totals[1, :, 1:])
        ends = sliding_window_view(totals, self.steps + 1, axis=2)[..., :: self.day]
        sums, readings = np.diff(ends[:, self._rows, self._firsts])
        return np.asarray(sums / np.where(readings > 0, readings, np.nan), dtype=np.float32)

    @property
    def recent_sizes(self) -> np.ndarray:
        """The mean size of each window's last two weeks of readings, or 0 without any."""
        days = self.daily_sizes[:, -14:]
        return np.asarray(np.nansum(days, axis=1) / np.maximum(np.count_nonzero(~np.isnan(days), axis=1), 1))

    def tails(self) -> np.ndarray:
        """Return the input of `last_readings.find_odd_readings`."""
        runs = sliding_window_view(self._load, last_readings.tail_steps(self.day), axis=1)
        days = sliding_window_view(runs, self.steps - runs.shape[2] + 1, axis=1)[..., :: -self.day]
        return days[..., : last_readings.REFERENCE_DAYS + 1][self._rows, self._firsts].swapaxes(1, 2)


def find_repairs(histories: Histories, restored: Repairs | None = None) -> Repairs:
    """Follow the steps in level, and replace odd last readings. `restored` histories stand in for theirs."""
    day, given = histories.day, restored.windows if restored else np.zeros(0, dtype=int)
    odd = np.flatnonzero(last_readings.find_odd_readings(histories.tails()).is_replaced.any(axis=1))
    kept = np.union1d(odd, given)
    windows = np.union1d(levels.find_candidates(histories.daily_sizes).windows, kept)
    repairs, sizes = Repairs.unchanged(windows, histories.take(windows)), histories.daily_sizes[windows]
    if restored:
        is_given = np.isin(windows, given)
        repairs.load[is_given], sizes[is_given] = restored.load, levels.daily_sizes(restored.load, day)
    _follow_steps(repairs, sizes, day)
    repairs = repairs[np.isin(windows, kept) | (repairs.latest_age > 0)]
    if len(repairs.windows):
        expected = last_readings.find_odd_readings(Histories.of(repairs.load, day).tails()).replacements
        np.copyto(repairs.load[:, -expected.shape[1] :], expected, where=~np.isnan(expected))
        repairs.odd_readings[:] = np.count_nonzero(~np.isnan(expected), axis=1)
    return repairs


def find_steps(load: np.ndarray, day: int) -> Repairs:
    """Follow only the steps in level, for each row of [meters, steps] at its end."""
    histories = Histories.of(load, day)
    rows = levels.find_candidates(histories.daily_sizes).windows
    repairs = Repairs.unchanged(rows, histories.take(rows))
    _follow_steps(repairs, histories.daily_sizes[rows], day)
    return repairs[repairs.latest_age > 0]


def restore_ongoing(
    masked: np.ndarray, as_read: np.ndarray, rows: np.ndarray, cutoffs: np.ndarray, day: int
) -> Repairs | None:
    """Put back the masked runs that had not ended at a cutoff, as only later readings show what they are."""
    some = np.flatnonzero(np.isnan(masked[rows, (cutoffs - 1).clip(0, masked.shape[1] - 1)]))
    if masked is as_read or not len(some):
        return None
    kept, read = (
        Histories(load, rows[some], cutoffs[some], day).take(slice(None)) for load in (masked, as_read)
    )
    backwards = read[:, ::-1]
    last = np.take_along_axis(backwards, np.isnan(backwards).argmin(axis=1)[:, None], axis=1)
    in_run = ~np.logical_or.accumulate(np.abs(backwards - last) > 0, axis=1)[:, ::-1] & ~np.isnan(read)
    is_dip = (last[:, 0] < 0) & (in_run.sum(axis=1) <= LONGEST_DIP)
    is_ongoing = (in_run & np.isnan(kept)).any(axis=1) & ~is_dip
    return Repairs.unchanged(some, np.where(in_run, read, kept))[is_ongoing] if is_ongoing.any() else None


def _follow_steps(repairs: Repairs, sizes: np.ndarray, day: int) -> None:
    """Bring the readings before each step to the level after it, in place. `sizes` are their daily ones."""
    tried, steps_back = np.arange(len(sizes)), np.arange(repairs.load.shape[1], 0, -1)
    is_open = np.ones(sizes.shape, dtype=bool)
    for _ in range(MOST_CANDIDATES):
        candidates = levels.find_candidates(sizes[tried], is_open[tried])
        if not len(tried := tried[candidates.windows]):
            return
        steps = levels.confirm_steps(repairs.load[tried], replace(candidates, windows=tried), day)
        at = steps.windows
        # The way into a wrong level may be plain where the way out of it is not, or the other way round.
        is_open[tried] &= np.abs(np.arange(HISTORY_DAYS) - candidates.day[:, None]) > 3
        is_open[at] = True
        repairs.load[at] *= np.where(steps_back > steps.age[:, None], steps.factor[:, None], 1)
        repairs.factor[at] *= steps.factor
        is_latest = (repairs.latest_age[at] == 0) | (steps.age < repairs.latest_age[at])
        repairs.latest_age[at[is_latest]] = steps.age[is_latest]
        repairs.latest_factor[at[is_latest]] = steps.factor[is_latest]
        sizes[at] = levels.daily_sizes(repairs.load[at], day)
