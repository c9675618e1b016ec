"""The checks of recent readings. Each works on many meters at once, and loops only over what it finds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.screening import last_readings, ranges, shapes
from metercast.datamodules.screening.anomalies import Anomaly, Kind
from metercast.datamodules.screening.quantiles import quantiles
from metercast.datamodules.screening.recent_load import RecentLoad
from metercast.datamodules.screening.repairs import HISTORY_DAYS
from metercast.datamodules.screening.runs import HABIT_WEEKS, PROBATION_WEEKS, PackedReadings, Runs

DEAD_OF_LOW, DEAD_OF_HIGH = 1 / 20, 1 / 300
"""A reading below either share, of the typical day's low or high, is as good as zero."""
TIMES_THE_USUAL_RUN = 2
FEWEST_STUCK_READINGS = 3
LEAST_SPIKE_RATIO, SPIKE_RATIO = 1.8, 5
"""A spike is this far above the usual highest: from the least for a meter with even peaks, to the most."""
FEWEST_RUNNING_TOTAL_READINGS = 20
TELLING_KINDS = ("running_total", "spike", "sign", "dead", "stuck")
"""Any other kind is dropped where an earlier check has named the same readings."""


def find_anomalies(load: np.ndarray, day: int, cutoff: int, history: int) -> list[Anomaly]:
    """Judge the `history` steps before the cutoff of [meters, steps]. Nothing later is read."""
    days = min(max(7 * (HABIT_WEEKS + PROBATION_WEEKS), -(-history // day)), -(-cutoff // day))
    start, anomalies = cutoff - days * day, []
    for chunk in row_chunks(len(load), max(days, HISTORY_DAYS) * day):
        recent = take_steps(load[chunk], start, cutoff)
        for anomaly in _check(RecentLoad(recent, day, history)):
            row, first = chunk.start + anomaly.row, start + anomaly.first
            is_cut_off = np.isnan(recent[anomaly.row, : anomaly.first]).all()
            since = _start_of(anomaly.kind, load[row], first) if is_cut_off else first
            if since is not None:
                ongoing = bool(np.isnan(recent[anomaly.row, anomaly.stop :]).all())
                anomalies.append(
                    replace(anomaly, row=row, first=since, stop=start + anomaly.stop, ongoing=ongoing)
                )
    return anomalies


def _check(recent: RecentLoad) -> Iterator[Anomaly]:
    """Run the checks from the most telling to the least. Each fault keeps its first name."""
    checks = (
        _running_totals,
        _spikes,
        _catch_ups,
        _signs,
        _runs,
        _levels,
        shapes.straight_lines,
        shapes.wrong_clocks,
        _odd_last_readings,
        ranges.jumps,
        ranges.out_of_range,
    )
    named: dict[int, list[Anomaly]] = {}
    for anomaly in (found for check in checks for found in check(recent) if found.stop > recent.first_judged):
        earlier = named.setdefault(anomaly.row, [])
        if anomaly.kind in TELLING_KINDS or not any(_explains(other, anomaly) for other in earlier):
            earlier.append(anomaly)
            yield anomaly


def _explains(other: Anomaly, anomaly: Anomaly) -> bool:
    """Tell whether the other anomaly covers most of this one, and is not repaired."""
    if other.kind in (anomaly.kind, "level", "replaced"):
        return False
    if anomaly.kind == "level" and other.stop < anomaly.stop:
        return False
    return min(anomaly.stop, other.stop) - max(anomaly.first, other.first) > 0.75 * anomaly.steps


def _start_of(kind: Kind, load: np.ndarray, step: int) -> int | None:
    """Follow a run further back. A meter that has never read anything else is constant, and no suspect."""
    earlier = load[: step + 1]
    if kind == "running_total":
        return int(np.flatnonzero(np.diff(earlier) < 0).max(initial=np.isnan(earlier).argmin() - 1)) + 1
    if kind not in ("dead", "stuck"):
        return step
    others = np.flatnonzero(np.abs(earlier - earlier[-1]) > 0)
    return int(others[-1]) + 1 if len(others) else None


def _spans(recent: RecentLoad, kind: Kind, flags: np.ndarray, row: int) -> Iterator[Anomaly]:
    """Yield one meter's flagged readings. Those that are under a day apart are one anomaly."""
    steps = np.flatnonzero(flags)
    for episode in np.split(steps, np.flatnonzero(np.diff(steps) >= recent.day) + 1) if len(steps) else ():
        size = np.abs(recent.load[row, episode]).max() / recent.highest[row]
        yield Anomaly(row, kind, int(episode[0]), int(episode[-1]) + 1, float(size))


def _running_totals(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find a day or more without a fall, in which most readings rise."""
    fewest = max(recent.day, FEWEST_RUNNING_TOTAL_READINGS)
    judged = recent.as_read[:, max(0, recent.first_judged - fewest) :]
    rising, halves = judged[:, 1:] > judged[:, :-1], np.arange(0, judged.shape[1] - 1, fewest // 2)
    falls = np.logical_or.reduceat(judged[:, 1:] < judged[:, :-1], halves, axis=1)
    rises = np.add.reduceat(rising, halves, axis=1, dtype=np.int32)
    for row in np.flatnonzero((~falls & (rises > fewest / 4)).any(axis=1)).tolist():
        steps = np.flatnonzero(~np.isnan(recent.as_read[row]))
        changes = np.diff(recent.as_read[row, steps])
        spans = runs(changes >= 0)
        for start, stop in spans[np.diff(spans)[:, 0] >= fewest].tolist():
            if np.mean(changes[start:stop] > 0) > 0.5:
                yield Anomaly(row, "running_total", int(steps[start]), int(steps[stop]) + 1, 1)


def _spikes(recent: RecentLoad) -> Iterator[Anomaly]:
    (typical,), (lately,) = recent.usual(recent.peaks, 0.5), quantiles(recent.peaks[:, -28:], 0.85)
    ratio = np.clip((recent.highest / typical) ** 3, LEAST_SPIKE_RATIO, SPIKE_RATIO)
    limit = np.minimum(SPIKE_RATIO * recent.highest, ratio * np.fmax(recent.highest, lately))
    for row in np.flatnonzero((recent.peaks > limit[:, None]).any(axis=1)).tolist():
        yield from _spans(recent, "spike", np.abs(recent.load[row]) > limit[row], row)


def _catch_ups(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find readings that follow a gap, and are above all usual ones."""
    load, missing = recent.load[:, recent.first_judged :], np.isnan(recent.load[:, recent.first_judged :])
    flags = missing[:, :-2] & missing[:, 1:-1] & (load[:, 2:] > recent.highest[:, None])
    for row in np.flatnonzero(flags.any(axis=1)).tolist():
        yield from _spans(recent, "catch_up", np.pad(flags[row], (recent.end - flags.shape[1], 0)), row)


def _signs(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find days with the other sign at most of the times of day at which it had never changed."""
    lows, highs = recent.extremes
    for row in np.flatnonzero((lows < 0).any(axis=1) & (highs > 0).any(axis=1)).tolist():
        days = recent.load[row].reshape(-1, recent.day)
        reference = days[recent.is_reference[row]]
        signs = (np.fmax.reduce(reference) > 0).astype(int) - (np.fmin.reduce(reference) < 0)
        against = days * signs < -DEAD_OF_LOW * np.fmin.reduce(np.abs(reference), axis=None)
        if (reference < 0).any() and (reference > 0).any():  # Dawn and dusk move a net load's sign.
            against &= against.sum(axis=1, keepdims=True) > np.count_nonzero(signs) / 2
        yield from _spans(recent, "sign", against.ravel(), row)


def _runs(recent: RecentLoad) -> Iterator[Anomaly]:
    """Find runs of dead or stuck readings that are far longer than the meter's usual ones."""
    readings, (lows, highs) = PackedReadings(recent.load, recent.day), recent.extremes
    (low,), (peak,) = recent.usual(np.fmax(lows, -highs), 0.5), recent.usual(recent.peaks, 0.5)
    nil = np.nan_to_num(np.fmax(DEAD_OF_LOW * low, DEAD_OF_HIGH * peak))
    (lowest,), (highest,) = recent.usual(lows, 0.1), recent.usual(highs, 0.9)
    nil[(lowest < 0) & (highest > 0)] = 0  # A net load passes through zero.
    is_dead = np.abs(readings.values) <= nil.repeat(readings.counts)
    for row, first, stop in _unusual(recent, readings.runs_of(is_dead), 1):
        yield Anomaly(row, "dead", first, stop, float(np.nanmax(np.abs(recent.as_read[row, first:stop]))))
    for row, first, stop in _unusual(recent, readings.repeat_runs(ignored=is_dead), FEWEST_STUCK_READINGS):
        yield Anomaly(row, "stuck", first, stop, float(recent.as_read[row, first]))


def _unusual(recent: RecentLoad, found: Runs, fewest: int) -> list[list[int]]:
    is_unusual = (found.readings >= fewest) & (found.readings > TIMES_THE_USUAL_RUN * found.usual)
    found = found[is_unusual & (found.stop > recent.first_judged)]
    return list(np.column_stack([found.row, found.first, found.stop]).tolist())


def _levels(recent: RecentLoad) -> Iterator[Anomaly]:
    steps = recent.steps
    for row, age, factor in zip(steps.windows, steps.latest_age, steps.latest_factor, strict=True):
        if recent.end - age >= recent.first_judged:
            yield Anomaly(int(row), "level", int(recent.end - age), recent.end, float(factor))
            if _is_old_level(recent, row, factor):
                yield Anomaly(int(row), "leap", recent.end - 1, recent.end, 1)


def _is_old_level(recent: RecentLoad, row: int, factor: float) -> bool:
    """Tell whether the last reading is rare at the new level, and nearer to that before the step."""
    last = abs(recent.as_read[row, -1])
    earlier = np.abs(recent.load[row, :: -recent.day][None, 1 : 1 + last_readings.REFERENCE_DAYS])
    (low,), (usual,), (high,) = quantiles(earlier, 0.1, 0.5, 0.9)
    between = usual / np.sqrt(factor)
    return bool(last < min(low, between) if factor > 1 else last > max(high, between))


def _odd_last_readings(recent: RecentLoad) -> Iterator[Anomaly]:
    """Only a single reading that follows a sound one is settled by its replacement."""
    odd, tail = recent.odd, recent.odd.expected.shape[1]
    for row in np.flatnonzero(~np.isnan(odd.expected).all(axis=1)).tolist():
        for first, stop in (runs(~np.isnan(odd.expected[row])) - tail).tolist():
            reading, expected = recent.as_read[row, stop - 1], odd.expected[row, stop - 1]
            # A reading that is like those of earlier weeks may be the sound one, and those before it odd.
            usual = recent.load[row, stop - 1 :: -7 * recent.day][1:5]
            is_return = np.sum(np.abs(reading - usual) < np.abs(expected - usual)) > len(usual) / 2
            is_single = stop - first == 1 and not np.isnan(recent.as_read[row, first - 1])
            is_settled = is_single and odd.is_replaced[row, first] and (stop < 0 or recent.is_plausible[row])
            kind: Kind = "replaced" if is_settled and not is_return else "leap"
            yield Anomaly(row, kind, recent.end + first, recent.end + stop, 1)
