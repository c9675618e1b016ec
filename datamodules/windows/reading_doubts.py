"""What is lacking or in doubt in the readings that one forecast rests on."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from metercast.datamodules.messages import count
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Panel, take_steps
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.screening.suspects import Anomaly, Kind, find_doubts
from metercast.datamodules.windows.windowed import WindowedData

MOST_TIMES_THE_TRAINING, LEAST_OF_THE_TRAINING = 50, 1 / 200
"""A building can be emptied, and a level can rise tenfold. Beyond these, a meter has another unit."""
_label = lru_cache(maxsize=2**12)(TimeGrid.label)  # Thousands of doubts share a few times.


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
    late = late[known[late].any(axis=1)]
    ends = np.zeros(len(known), dtype=int)
    ends[late] = known.shape[1] - known[late, ::-1].argmax(axis=1)
    for end, rows in _by_value(ends, late):
        yield Finding(rows, "stale", f"Its usable readings stop at {panel.grid.label(end)}.")


def reading_doubts(data: WindowedData) -> list[Anomaly]:
    """Return the doubts about what the model reads, and about the week that a rule would repeat."""
    cutoff, history = int(data.wanted.cutoffs[0]), max(data.history, data.panel.grid.steps_per_week)
    doubts = find_doubts(replace(data.panel, load=data.as_read), cutoff, history)
    explained = {
        doubt.row for doubt in doubts if doubt.ongoing and (doubt.could_multiply or doubt.kind == "dropout")
    }
    return doubts + [doubt for doubt in _unlike_the_training(data, cutoff) if doubt.row not in explained]


def describe_doubt(doubt: Anomaly, panel: Panel) -> str:
    start, end = _label(panel.grid, doubt.first), _label(panel.grid, doubt.stop)
    when = f"since {start}" if doubt.ongoing else f"from {start} to {end}"
    return {
        "dropout": f"Its readings are {'almost ' if doubt.size else ''}zero {when}.",
        "stuck": f"Its readings are stuck at {doubt.size:.6g} {when}.",
        "jump": f"Its readings are up to {doubt.size:,.0f} times its earlier highest {when}.",
        "sign": f"Its readings have the other sign {when}.",
        "register": f"Its readings only rise {when}, as a running total does.",
        "scale": f"Its readings are about {doubt.size:.4g} times those of the training {when}.",
    }[doubt.kind]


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
