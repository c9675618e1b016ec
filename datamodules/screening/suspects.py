"""Recent readings that may be true or a fault. They are kept, and their meter is suspect."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Panel, take_steps

Kind = Literal["dropout", "stuck", "jump", "sign", "register", "scale"]
REFERENCE_DAYS = 56
"""The days before the recent ones that tell what is normal for a meter."""
FEWEST_REFERENCE_DAYS = 7
DROPOUT_OF_LOW, DROPOUT_OF_HIGH = 1 / 20, 1 / 300
"""A reading below either share, of the typical day's low or high, is as good as zero."""
TIMES_THE_USUAL_RUN = 2
FEWEST_STUCK_STEPS = 4
JUMP_RATIO, UNIT_RATIO = 5, 20
DAYS_OF_A_NEW_LEVEL = 3
"""A rise between the two ratios that holds for so many days is a true change of level."""
FEWEST_REGISTER_STEPS = 20


@dataclass(frozen=True)
class Anomaly:
    row: int
    kind: Kind
    first: int
    stop: int
    size: float
    """The value that stands, or how many times the earlier highest a jump is."""
    ongoing: bool

    @property
    def steps(self) -> int:
        return self.stop - self.first

    @property
    def could_multiply(self) -> bool:
        """Whether, if it is a fault, it costs a total more than this meter's own share."""
        is_outsized = self.kind in ("jump", "scale") and self.size > UNIT_RATIO
        return is_outsized or self.kind in ("sign", "register")


def find_doubts(panel: Panel, cutoff: int, history: int) -> list[Anomaly]:
    """Judge the `history` steps before the cutoff by the weeks before them. Nothing later is read."""
    day = panel.grid.steps_per_day
    recent_days = -(-history // day)
    days = min(recent_days + REFERENCE_DAYS, -(-cutoff // day))
    start, doubts = cutoff - days * day, []
    for chunk in row_chunks(len(panel.series), days * day):
        weeks = Weeks(take_steps(panel.load[chunk], start, cutoff), day, recent_days, history)
        for kind, row, first, stop, size in weeks.doubts():
            ongoing = bool(np.isnan(weeks.load[row, stop:]).all())
            load = panel.load[chunk.start + row]
            since = start + first if first > max(0, -start) else _start_of(kind, load, start)
            if since is not None:
                doubts.append(Anomaly(chunk.start + row, kind, since, start + stop, size, ongoing))
    return doubts


def _start_of(kind: Kind, load: np.ndarray, step: int) -> int | None:
    """Follow a run further back. A meter that has never read anything else is constant, and no suspect."""
    earlier = load[: max(step, 0) + 1]
    if kind == "register":
        return int(np.flatnonzero(np.diff(earlier) < 0).max(initial=np.isnan(earlier).argmin() - 1)) + 1
    if kind not in ("dropout", "stuck"):
        return len(earlier) - 1
    others = np.flatnonzero(np.abs(earlier - earlier[-1]) > 0)
    return int(others[-1]) + 1 if len(others) else None


Span = tuple[Kind, int, int, int, float]
"""A kind of doubt, its row, first step, stop and size."""


@dataclass(frozen=True)
class Weeks:
    """Some meters' last whole days. All is worked out for them at once, and only a find by itself."""

    load: np.ndarray
    day: int
    recent_days: int
    history: int

    def doubts(self) -> Iterator[Span]:
        for find in (self._registers, self._jumps, self._flips, self._dropouts, self._stuck):
            yield from find()

    @cached_property
    def _first_recent(self) -> int:
        return max(0, self.load.shape[1] - self.history)

    @cached_property
    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        starts = np.arange(0, self.load.shape[1], self.day)
        return np.fmin.reduceat(self.load, starts, axis=1), np.fmax.reduceat(self.load, starts, axis=1)

    @cached_property
    def _peaks(self) -> np.ndarray:
        lows, highs = self._extremes
        return np.fmax(highs, -lows)

    @cached_property
    def _is_reference(self) -> np.ndarray:
        """[rows, days]: the days with any load before the recent ones. A young meter's first days serve."""
        active = self._peaks > 0
        first_days = np.minimum(FEWEST_REFERENCE_DAYS, -(-active.sum(axis=1, keepdims=True) // 2))
        is_early = np.arange(active.shape[1]) < active.shape[1] - self.recent_days
        return active & (is_early | (np.cumsum(active, axis=1) <= first_days))

    def _ranked(self, daily: np.ndarray, share: float) -> np.ndarray:
        """Return a quantile of the reference days, or NaN without any."""
        ordered = np.sort(np.where(self._is_reference, daily, np.nan), axis=1)
        ranks = np.maximum(self._is_reference.sum(axis=1) - 1, 0) * share
        return np.asarray(ordered[np.arange(len(daily)), np.round(ranks).astype(int)])

    def _recent_span(self, flags: np.ndarray) -> tuple[int, int] | None:
        steps = np.flatnonzero(flags)
        return (int(steps[0]), int(steps[-1]) + 1) if len(steps) and steps[-1] >= self._first_recent else None

    def _registers(self) -> Iterator[Span]:
        """Find a day or more without a fall, in which most readings rise."""
        steps, first = max(self.day, FEWEST_REGISTER_STEPS), self._first_recent
        recent = self.load[:, max(0, first - steps) :]
        rising, halves = recent[:, 1:] > recent[:, :-1], np.arange(0, recent.shape[1] - 1, steps // 2)
        falls = np.logical_or.reduceat(recent[:, 1:] < recent[:, :-1], halves, axis=1)
        rises = np.add.reduceat(rising, halves, axis=1, dtype=np.int32)
        for row in np.flatnonzero((~falls & (rises > steps / 4)).any(axis=1)).tolist():
            changes = np.diff(self.load[row])
            spans = runs(changes >= 0)
            for start, stop in spans[(np.diff(spans)[:, 0] >= steps) & (spans[:, 1] > first)].tolist():
                if np.mean(changes[start:stop] > 0) > 0.5:
                    yield "register", row, start, stop + 1, float(self.load[row, stop])

    def _jumps(self) -> Iterator[Span]:
        highest, lower = self._ranked(self._peaks, 0.97), self._ranked(self._peaks, 0.25)
        highest = np.where(highest * DROPOUT_OF_HIGH > lower, lower, highest)  # The jump is older.
        ratios = self._peaks[:, -self.recent_days :] / highest[:, None]
        for row in np.flatnonzero((ratios > JUMP_RATIO).any(axis=1)).tolist():
            outsized = ratios[row][ratios[row] > JUMP_RATIO]
            if len(outsized) >= DAYS_OF_A_NEW_LEVEL and outsized.max() < UNIT_RATIO:
                continue
            flags = np.abs(self.load[row]) > JUMP_RATIO * highest[row]
            flags &= flags.cumsum() > flags[: self._start_of_days(ratios.shape[1], row, highest[row])].sum()
            if span := self._recent_span(flags):
                yield "jump", int(row), *span, float(outsized.max())

    def _start_of_days(self, days: int, row: int, highest: float) -> int:
        """Return where the last days start, or the outsized days that lead up to them."""
        normal = np.flatnonzero(~(self._peaks[row, :-days] > JUMP_RATIO * highest))
        return int(normal[-1] + 1) * self.day if len(normal) else 0

    def _flips(self) -> Iterator[Span]:
        """Find days with the other sign at most of the times of day at which it had never changed."""
        lows, highs = self._extremes
        for row in np.flatnonzero((lows < 0).any(axis=1) & (highs > 0).any(axis=1)):
            days = self.load[row].reshape(-1, self.day)
            reference = days[self._is_reference[row]]
            if not len(reference):
                continue
            signs = (np.fmax.reduce(reference) > 0).astype(int) - (np.fmin.reduce(reference) < 0)
            against = days * signs < -DROPOUT_OF_LOW * np.fmin.reduce(np.abs(reference), axis=None)
            if (reference < 0).any() and (reference > 0).any():  # Dawn and dusk move a net load's sign.
                against &= against.sum(axis=1, keepdims=True) > np.count_nonzero(signs) / 2
            if span := self._recent_span(against.ravel()):
                yield "sign", int(row), *span, float(self.load[row, span[0]])

    @cached_property
    def _is_nil(self) -> np.ndarray:
        lows, highs = self._extremes
        low, high = self._ranked(np.fmax(lows, -highs), 0.5), self._ranked(self._peaks, 0.5)
        floor = np.nan_to_num(np.fmax(DROPOUT_OF_LOW * low, DROPOUT_OF_HIGH * high))
        return np.asarray(np.abs(self.load) <= floor[:, None])

    def _dropouts(self) -> Iterator[Span]:
        for row, first, stop in self._unusual_runs(self._is_nil, 1):
            yield "dropout", row, first, stop, float(np.abs(self.load[row, first:stop]).max())

    def _stuck(self) -> Iterator[Span]:
        repeats = np.zeros(self.load.shape, dtype=bool)
        np.equal(self.load[:, 1:], self.load[:, :-1], out=repeats[:, 1:])
        for row, first, stop in self._unusual_runs(repeats & ~self._is_nil, FEWEST_STUCK_STEPS - 1):
            yield "stuck", row, first - 1, stop, float(self.load[row, first])

    def _unusual_runs(self, flags: np.ndarray, shortest: int) -> Iterator[tuple[int, int, int]]:
        """Yield the recent runs that are far longer than those that the meter has time and again."""
        rows = np.flatnonzero(flags[:, self._first_recent :].any(axis=1))
        width = flags.shape[1] + 1
        starts, stops = runs(np.pad(flags[rows], ((0, 0), (0, 1))).ravel()).T
        owners, lengths = starts // width, stops - starts
        ordered = np.append(lengths[np.lexsort((-lengths, owners))], 0)
        counts = np.bincount(owners, minlength=len(rows))
        # The third longest, so that two faults do not excuse each other. Weekends are there to be seen.
        rank = 2 if flags.shape[1] >= 4 * 7 * self.day else 1
        usual = np.where(counts > rank, ordered[np.minimum(counts.cumsum() - counts + rank, len(lengths))], 0)
        unusual = (lengths >= shortest) & (lengths > TIMES_THE_USUAL_RUN * usual[owners])
        for run in np.flatnonzero(unusual & (stops - owners * width > self._first_recent)):
            offset = owners[run] * width
            yield int(rows[owners[run]]), int(starts[run] - offset), int(stops[run] - offset)
