"""What is lacking or looks wrong in the readings that one forecast rests on."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.screening.anomalies import Anomaly, Kind, episodes
from metercast.datamodules.screening.checks import find_anomalies
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.windows.windowed import WindowedData

MOST_TIMES_THE_TRAINING, LEAST_OF_THE_TRAINING = 50, 1 / 200
"""A building can be emptied, and a level can rise tenfold. Beyond these, a meter has another unit."""
IF_REAL = Message("If the readings are real, add {data.screen:false}.")
_label = lru_cache(maxsize=2**12)(TimeGrid.label)  # Thousands of anomalies share a few times.


def gap_findings(data: WindowedData) -> Iterator[Finding]:
    """Name the meters whose readings are few, or stop early. One without any is left to the forecast."""
    panel, cutoff, week = data.panel, int(data.wanted.cutoffs[0]), data.panel.grid.steps_per_week
    known, recent = panel.observed[:, :cutoff], max(data.lookback, 2 * week)
    counts = np.count_nonzero(known[:, max(0, cutoff - recent) :], axis=1)
    needed = min(week, data.lookback)
    for number, rows in _by_value(counts, np.flatnonzero((counts > 0) & (counts < needed))):
        period = count(recent // panel.grid.steps_per_day, "day")
        reason = f"It has {count(number, 'reading')} in the last {period}, where {needed:,} are needed."
        yield Finding(rows, "short", reason)
    late = np.flatnonzero(~known[:, cutoff - 1 :].any(axis=1))
    if cutoff <= panel.steps:  # A last reading that is masked as a dip did arrive.
        late = late[np.isnan(data.as_read[late, cutoff - 1])]
    late = late[known[late].any(axis=1)]
    ends = np.zeros(len(known), dtype=int)
    ends[late] = known.shape[1] - known[late, ::-1].argmax(axis=1)
    for end, rows in _by_value(ends, late):
        yield Finding(rows, "stale", f"Its usable readings stop at {panel.grid.label(end)}.")


def reading_anomalies(data: WindowedData) -> list[Anomaly]:
    """Return the anomalies in what the model reads, and in the week that a rule would repeat."""
    grid, cutoff = data.panel.grid, int(data.wanted.cutoffs[0])
    anomalies = find_anomalies(
        data.as_read, grid.steps_per_day, cutoff, max(data.history, grid.steps_per_week)
    )
    explained = {
        anomaly.row
        for anomaly in anomalies
        if anomaly.ongoing and (anomaly.could_multiply or anomaly.kind == "dead")
    }
    return anomalies + [
        anomaly for anomaly in _unlike_the_training(data, cutoff) if anomaly.row not in explained
    ]


def anomaly_findings(anomalies: list[Anomaly], grid: TimeGrid) -> Iterator[Finding]:
    for anomaly, _ in episodes(anomalies, grid.steps_per_day):
        start, end = _label(grid, anomaly.first), _label(grid, anomaly.stop)
        reason = anomaly.describe(f"since {start}" if anomaly.ongoing else f"from {start} to {end}")
        yield Finding(np.array([anomaly.row]), "suspect", reason, IF_REAL)


def repair_notes(data: WindowedData, anomalies: list[Anomaly]) -> list[Note]:
    """Say which steps in level the wanted forecast follows, and whose last readings it replaces."""
    rows, cutoff = np.unique([anomaly.row for anomaly in anomalies]), int(data.wanted.cutoffs[0])
    repairs = data.repairer.find(rows, np.full(len(rows), cutoff))[0] if data.repairer and len(rows) else None
    if not repairs:
        return []
    steps, odd = dict[str, str](), dict[str, str]()
    for at, row in enumerate(rows[repairs.windows].tolist()):
        name = data.panel.series[row]
        if age := int(repairs.latest_age[at]):
            factor = float(f"{repairs.latest_factor[at]:.2g}")
            steps[name] = f"{name} ({factor:,g} times since {_label(data.panel.grid, cutoff - age)})"
        if repairs.odd_readings[at]:
            odd[name] = name
    found = (
        ("level_followed", "The forecast follows a step in the level of", steps),
        (
            "last_reading_replaced",
            "The forecast reads the expected load in place of an odd last reading of",
            odd,
        ),
    )
    return [
        Note(kind, f"{text} {list_names(meters.values(), 10)}.", tuple(meters))
        for kind, text, meters in found
        if meters
    ]


def _unlike_the_training(data: WindowedData, cutoff: int) -> Iterator[Anomaly]:
    """Find a scale or a sign that is wrong throughout, where a meter's own past cannot show it."""
    panel, week = data.panel, data.panel.grid.steps_per_week
    trained = data.preparation.scaler.take(data.trained_rows)
    size = np.hypot(trained.mean, trained.deviation)
    for chunk in row_chunks(len(panel.series), week):
        load = np.nan_to_num(take_steps(panel.load[chunk], cutoff - week, cutoff), copy=False)
        readings = np.maximum(np.count_nonzero(panel.observed[chunk, max(0, cutoff - week) : cutoff], 1), 1)
        ratio = np.sqrt(np.einsum("ij,ij->i", load, load, dtype=np.float64) / readings) / size[chunk]
        is_off = (ratio > MOST_TIMES_THE_TRAINING) | ((ratio > 0) & (ratio < LEAST_OF_THE_TRAINING))
        # Never of the training's sign, although that was clear: no net load does so for a week.
        sign = np.sign(trained.mean[chunk]) * (np.abs(trained.mean[chunk]) > trained.deviation[chunk] / 3)
        opposed = np.flatnonzero(load.sum(axis=1) * sign < 0)
        is_flipped = np.zeros(len(load), dtype=bool)
        is_flipped[opposed] = (load[opposed] * sign[opposed, None] <= 0).all(axis=1)
        for at in np.flatnonzero(is_off | is_flipped).tolist():
            row = chunk.start + at
            past = panel.load[row, :cutoff]
            if is_flipped[at]:
                is_normal = past * sign[at] > 0
            else:
                middle = size[row] * np.sqrt(ratio[at])
                is_normal = np.abs(past) > middle if ratio[at] < 1 else (past != 0) & (np.abs(past) < middle)
            first = int(np.flatnonzero(is_normal).max(initial=np.isnan(past).argmin() - 1)) + 1
            kind: Kind = "sign" if is_flipped[at] else "scale"
            yield Anomaly(
                row, kind, min(first, max(0, cutoff - week)), cutoff, float(ratio[at]), ongoing=True
            )


def _by_value(values: np.ndarray, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    ordered = rows[np.argsort(values[rows], kind="stable")]
    distinct, starts = np.unique(values[ordered], return_index=True)
    return zip(distinct.tolist(), np.split(ordered, starts[1:]), strict=False)
