"""Recent readings that may be true or a fault. A forecast that rests on them is `suspect`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.screening.dips import find_dips
from metercast.datamodules.screening.last_readings import expected_readings, is_replaced, lone_readings
from metercast.datamodules.screening.levels import daily_sizes
from metercast.datamodules.screening.quantiles import quantiles
from metercast.datamodules.screening.repairs import HISTORY_DAYS, Histories, find_steps
from metercast.datamodules.screening.runs import HABIT_WEEKS, PROBATION_WEEKS, PackedReadings, Runs

Kind = Literal[
    "dead",
    "stuck",
    "low",
    "high",
    "spike",
    "catch_up",
    "leap",
    "replaced",
    "level",
    "sign",
    "running_total",
    "scale",
]
REFERENCE_DAYS = 56
"""The days that show a meter's usual range. Like its habits, they lie before the latest weeks."""
DEAD_OF_LOW, DEAD_OF_HIGH = 1 / 20, 1 / 300
"""A reading below either share, of the typical day's low or high, is as good as zero."""
TIMES_THE_USUAL_RUN = 2
FEWEST_STUCK_READINGS = 3
BLOCKS_A_DAY, DAYS_OF_BLOCKS = 8, 4
OUT_OF_RANGE = 1.8
"""A block of the last days is low or high by this factor beyond the range of its time of day."""
MOST_BELOW_THE_LOW = 3
"""That range ends this factor below the low days, so that an earlier fault does not widen it."""
LEAST_SPIKE_RATIO, SPIKE_RATIO = 1.8, 5
"""A spike is this far above the usual highest: from the least for a meter with even peaks, to the most."""
UNIT_RATIO = 20
FEWEST_RUNNING_TOTAL_READINGS = 20


@dataclass(frozen=True)
class Anomaly:
    row: int
    kind: Kind
    first: int
    stop: int
    size: float
    """The value of a dead or stuck meter. Otherwise the ratio of the readings to the usual ones."""
    ongoing: bool = False
    times: int = 1
    """How often it occurs between `first` and `stop`. See `episodes`."""

    @property
    def steps(self) -> int:
        return self.stop - self.first

    @property
    def could_multiply(self) -> bool:
        """Whether, if it is a fault, it costs a total more than this meter's own share."""
        is_outsized = self.kind in ("spike", "catch_up", "level", "scale") and self.size > UNIT_RATIO
        return is_outsized or self.kind in ("sign", "running_total")

    def describe(self, when: str, unit: str | None = None) -> str:
        """Return a sentence about its meter. `when` is a phrase such as "for 3 days"."""
        size, in_unit = self.size, f" {unit}" if unit else ""
        when = when if self.times == 1 else f"{self.times} times {when}"
        what = {
            "dead": f"are {'almost ' if size else ''}zero {when}",
            "stuck": f"are stuck {when}" if self.times > 1 else f"are stuck at {size:.6g}{in_unit} {when}",
            "low": f"are far lower than at that time on earlier days, {when}",
            "high": f"are far higher than at that time on earlier days, {when}",
            "spike": f"are up to {size:,.{1 if size < 10 else 0}f} times its earlier highest {when}",
            "catch_up": f"hold the load of the gaps before them {when}",
            "leap": f"leap away from what was expected {when}",
            "replaced": f"leap to {size:.0%} of what was expected {when}",
            "level": f"are about {float(f'{size:.2g}'):,g} times its earlier level {when}",
            "sign": f"have the other sign {when}",
            "running_total": f"only rise {when}, as a running total does",
            "scale": f"are about {size:.4g} times those of the training {when}",
        }[self.kind]
        return f"Its readings {what}."


def find_anomalies(load: np.ndarray, day: int, cutoff: int, history: int) -> list[Anomaly]:
    """Judge the `history` steps before the cutoff of [meters, steps]. Nothing later is read."""
    days = min(max(7 * (HABIT_WEEKS + PROBATION_WEEKS), -(-history // day)), -(-cutoff // day))
    start, anomalies = cutoff - days * day, []
    for chunk in row_chunks(len(load), max(days, HISTORY_DAYS) * day):
        recent = take_steps(load[chunk], start, cutoff)
        for anomaly in RecentLoad(recent, day, history).anomalies():
            row, first = chunk.start + anomaly.row, start + anomaly.first
            is_cut_off = np.isnan(recent[anomaly.row, : anomaly.first]).all()
            since = _start_of(anomaly.kind, load[row], first) if is_cut_off else first
            if since is not None:
                ongoing = bool(np.isnan(recent[anomaly.row, anomaly.stop :]).all())
                anomalies.append(
                    replace(anomaly, row=row, first=since, stop=start + anomaly.stop, ongoing=ongoing)
                )
    return anomalies


def episodes(anomalies: Iterable[Anomaly], day: int) -> Iterator[tuple[Anomaly, int]]:
    """Join a meter's anomalies of one kind that are under a day apart. Yield each with the steps at fault."""
    joined, steps = None, 0
    for anomaly in sorted(anomalies, key=lambda anomaly: (anomaly.row, anomaly.kind, anomaly.first)):
        if (
            joined
            and (joined.row, joined.kind) == (anomaly.row, anomaly.kind)
            and anomaly.first < joined.stop + day
        ):
            steps += max(0, anomaly.stop - max(anomaly.first, joined.stop))
            times, size = joined.times + (anomaly.first >= joined.stop), max(joined.size, anomaly.size)
            last = max(joined, anomaly, key=lambda anomaly: anomaly.stop)
            joined = replace(last, first=joined.first, size=size, times=times)
            continue
        if joined:
            yield joined, steps
        joined, steps = anomaly, anomaly.steps
    if joined:
        yield joined, steps


def _start_of(kind: Kind, load: np.ndarray, step: int) -> int | None:
    """Follow a run further back. A meter that has never read anything else is constant, and no suspect."""
    earlier = load[: step + 1]
    if kind == "running_total":
        return int(np.flatnonzero(np.diff(earlier) < 0).max(initial=np.isnan(earlier).argmin() - 1)) + 1
    if kind not in ("dead", "stuck"):
        return step
    others = np.flatnonzero(np.abs(earlier - earlier[-1]) > 0)
    return int(others[-1]) + 1 if len(others) else None


class RecentLoad:
    """Some meters' last whole days. The checks work on all of them at once, and loop only over finds."""

    def __init__(self, load: np.ndarray, day: int, history: int) -> None:
        self.as_read, self.day, self.first_judged = load, day, max(0, load.shape[1] - history)
        self.steps = find_steps(load, day)
        self.load = load.copy()
        """The readings after a forecast's repairs, so that what is repaired makes no other check fire."""
        self.load[self.steps.windows] = self.steps.apply(load[self.steps.windows])
        tails = Histories.of(self.load, day).tails()
        self._expected, self._lone = expected_readings(tails), lone_readings(tails)
        # A zero, another sign or an outsized reading is replaced too, but may be the start of a fault.
        last, guess = tails[:, 0, -1], self._expected[:, -1]
        self._is_replaced = is_replaced(tails, self._expected) & (last > 0) & (last < UNIT_RATIO * guess)
        end = self.load[:, -tails.shape[2] :]
        expected = self._expected[:, -end.shape[1] :]
        np.copyto(end, expected, where=self._is_replaced[:, None] & ~np.isnan(expected))

    def anomalies(self) -> Iterator[Anomaly]:
        checks = (
            self._running_totals,
            self._spikes,
            self._catch_ups,
            self._signs,
            self._runs,
            self._levels,
            self._leaps,
            self._out_of_range,
        )
        found = [anomaly for check in checks for anomaly in check() if anomaly.stop > self.first_judged]
        # The checks go from the most telling to the least, and each fault keeps its first name.
        named: dict[int, list[Anomaly]] = {}
        for anomaly in found:
            earlier = named.setdefault(anomaly.row, [])
            is_vague = anomaly.kind in ("low", "high", "level", "catch_up", "leap")
            if not (
                is_vague
                and any(
                    _overlap(anomaly, other)
                    for other in earlier
                    if other.kind not in (anomaly.kind, "level", "replaced")
                )
            ):
                earlier.append(anomaly)
                yield anomaly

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
        """[rows, days]: the days with any load before the latest weeks. A young meter's first half serves."""
        active = self._peaks > 0
        number, total = active.cumsum(axis=1), active.sum(axis=1, keepdims=True)
        last = np.maximum(total - 7 * PROBATION_WEEKS, -(-total // 2))
        return np.asarray(active & (number <= last) & (number > last - REFERENCE_DAYS))

    def _usual(self, daily: np.ndarray, *levels: float) -> np.ndarray:
        """Return [levels, rows]: quantiles of the reference days, or NaN without any."""
        return quantiles(np.where(self._is_reference, daily, np.nan), *levels)

    @cached_property
    def _highest(self) -> np.ndarray:
        """The usual highest size of each meter, which outsized days of the reference do not raise."""
        (most,) = self._usual(self._peaks, 0.75)
        peaks = np.where(self._peaks > UNIT_RATIO * most[:, None], np.nan, self._peaks)
        return np.asarray(self._usual(peaks, 0.97)[0])

    def _spans(self, kind: Kind, flags: np.ndarray, row: int) -> Iterator[Anomaly]:
        """Yield one meter's flagged readings. Those that are under a day apart are one anomaly."""
        steps = np.flatnonzero(flags)
        for episode in np.split(steps, np.flatnonzero(np.diff(steps) >= self.day) + 1) if len(steps) else ():
            size = np.abs(self.load[row, episode]).max() / self._highest[row]
            yield Anomaly(row, kind, int(episode[0]), int(episode[-1]) + 1, float(size))

    def _running_totals(self) -> Iterator[Anomaly]:
        """Find a day or more without a fall, in which most readings rise."""
        fewest = max(self.day, FEWEST_RUNNING_TOTAL_READINGS)
        recent = self.as_read[:, max(0, self.first_judged - fewest) :]
        rising, halves = recent[:, 1:] > recent[:, :-1], np.arange(0, recent.shape[1] - 1, fewest // 2)
        falls = np.logical_or.reduceat(recent[:, 1:] < recent[:, :-1], halves, axis=1)
        rises = np.add.reduceat(rising, halves, axis=1, dtype=np.int32)
        for row in np.flatnonzero((~falls & (rises > fewest / 4)).any(axis=1)).tolist():
            steps = np.flatnonzero(~np.isnan(self.as_read[row]))
            changes = np.diff(self.as_read[row, steps])
            spans = runs(changes >= 0)
            for start, stop in spans[np.diff(spans)[:, 0] >= fewest].tolist():
                if np.mean(changes[start:stop] > 0) > 0.5:
                    yield Anomaly(row, "running_total", int(steps[start]), int(steps[stop]) + 1, 1)

    def _spikes(self) -> Iterator[Anomaly]:
        (typical,), (lately,) = self._usual(self._peaks, 0.5), quantiles(self._peaks[:, -28:], 0.85)
        ratio = np.clip((self._highest / typical) ** 3, LEAST_SPIKE_RATIO, SPIKE_RATIO)
        limit = np.minimum(SPIKE_RATIO * self._highest, ratio * np.fmax(self._highest, lately))
        for row in np.flatnonzero((self._peaks > limit[:, None]).any(axis=1)).tolist():
            yield from self._spans("spike", np.abs(self.load[row]) > limit[row], row)

    def _catch_ups(self) -> Iterator[Anomaly]:
        """Find readings that follow a gap, and are above all usual ones."""
        load, missing = self.load[:, self.first_judged :], np.isnan(self.load[:, self.first_judged :])
        flags = missing[:, :-2] & missing[:, 1:-1] & (load[:, 2:] > self._highest[:, None])
        for row in np.flatnonzero(flags.any(axis=1)).tolist():
            yield from self._spans(
                "catch_up", np.pad(flags[row], (self.load.shape[1] - flags.shape[1], 0)), row
            )

    def _signs(self) -> Iterator[Anomaly]:
        """Find days with the other sign at most of the times of day at which it had never changed."""
        lows, highs = self._extremes
        for row in np.flatnonzero((lows < 0).any(axis=1) & (highs > 0).any(axis=1)).tolist():
            load = self.load[row].copy()
            load[find_dips(load, self.day)] = np.nan
            days = load.reshape(-1, self.day)
            reference = days[self._is_reference[row]]
            signs = (np.fmax.reduce(reference) > 0).astype(int) - (np.fmin.reduce(reference) < 0)
            against = days * signs < -DEAD_OF_LOW * np.fmin.reduce(np.abs(reference), axis=None)
            if (reference < 0).any() and (reference > 0).any():  # Dawn and dusk move a net load's sign.
                against &= against.sum(axis=1, keepdims=True) > np.count_nonzero(signs) / 2
            yield from self._spans("sign", against.ravel(), row)

    def _runs(self) -> Iterator[Anomaly]:
        """Find runs of dead or stuck readings that are far longer than the meter's usual ones."""
        readings, (lows, highs) = PackedReadings(self.load, self.day), self._extremes
        (low,), (peak,) = self._usual(np.fmax(lows, -highs), 0.5), self._usual(self._peaks, 0.5)
        nil = np.nan_to_num(np.fmax(DEAD_OF_LOW * low, DEAD_OF_HIGH * peak))
        (lowest,), (highest,) = self._usual(lows, 0.1), self._usual(highs, 0.9)
        nil[(lowest < 0) & (highest > 0)] = 0  # A net load passes through zero.
        is_dead = np.abs(readings.values) <= nil.repeat(readings.counts)
        for row, first, stop in self._unusual(readings.runs_of(is_dead), 1):
            yield Anomaly(row, "dead", first, stop, float(np.nanmax(np.abs(self.as_read[row, first:stop]))))
        for row, first, stop in self._unusual(readings.repeat_runs(ignored=is_dead), FEWEST_STUCK_READINGS):
            yield Anomaly(row, "stuck", first, stop, float(self.as_read[row, first]))

    def _unusual(self, found: Runs, fewest: int) -> list[list[int]]:
        is_unusual = (found.readings >= fewest) & (found.readings > TIMES_THE_USUAL_RUN * found.usual)
        found = found[is_unusual & (found.stop > self.first_judged)]
        return list(np.column_stack([found.row, found.first, found.stop]).tolist())

    def _out_of_range(self) -> Iterator[Anomaly]:
        """Find hours of the last days that are lower or higher than at that time in the weeks before."""
        blocks, end = math.gcd(self.day, BLOCKS_A_DAY), self.load.shape[1]
        block, load = self.day // blocks, self.load[:, -(REFERENCE_DAYS + DAYS_OF_BLOCKS) * self.day :]
        sizes = daily_sizes(load, block).reshape(len(load), -1, blocks)
        earlier, recent = sizes[:, :-DAYS_OF_BLOCKS], sizes[:, -DAYS_OF_BLOCKS:]
        if earlier.shape[1] < 7:
            return
        lowest, low, highest = quantiles(earlier.swapaxes(1, 2), 0.02, 0.2, 0.98)[:, :, None]
        lowest = np.maximum(lowest, low / MOST_BELOW_THE_LOW)
        has_range = (np.count_nonzero(~np.isnan(earlier), axis=1) >= 7)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios: dict[Kind, np.ndarray] = {"low": lowest / recent, "high": recent / highest}
        for kind, ratio in ratios.items():
            beyond = np.where(has_range & (highest > 0), ratio, 0).reshape(len(load), -1)
            for row in np.flatnonzero((beyond > OUT_OF_RANGE).any(axis=1)).tolist():
                start = end - beyond.shape[1] * block
                for first, stop in runs(beyond[row] > OUT_OF_RANGE).tolist():
                    size = float(beyond[row, first:stop].max())
                    yield Anomaly(row, kind, start + first * block, start + stop * block, size)

    def _levels(self) -> Iterator[Anomaly]:
        end = self.load.shape[1]
        for row, age, factor in zip(
            self.steps.windows, self.steps.latest_age, self.steps.latest_factor, strict=True
        ):
            if end - age >= self.first_judged:
                yield Anomaly(int(row), "level", int(end - age), end, float(factor))

    def _leaps(self) -> Iterator[Anomaly]:
        """Yield the odd last readings: those that a forecast replaces, and those that it keeps."""
        end = self.load.shape[1]
        for row in np.flatnonzero(~np.isnan(self._expected[:, -1])).tolist():
            first = end - int(np.count_nonzero(~np.isnan(self._expected[row])))
            size = self.as_read[row, -1] / (self._expected[row, -1] or np.nan)
            yield Anomaly(row, "replaced" if self._is_replaced[row] else "leap", first, end, float(size))
        for row, back in np.argwhere(~np.isnan(self._lone[:, ::-1])).tolist():
            size = self.as_read[row, -1 - back] / (self._lone[row, -1 - back] or np.nan)
            yield Anomaly(row, "replaced", end - 1 - back, end - back, float(size))


def _overlap(anomaly: Anomaly, other: Anomaly) -> bool:
    """Tell whether the other anomaly covers most of this one."""
    if anomaly.kind == "level" and other.stop < anomaly.stop:
        return False
    return min(anomaly.stop, other.stop) - max(anomaly.first, other.first) > 0.75 * anomaly.steps
