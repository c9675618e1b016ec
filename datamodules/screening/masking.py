"""Readings that no model learns from and no score counts: dead and stuck periods, leading zeros and dips."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.screening.dips import find_dips
from metercast.datamodules.screening.runs import PackedReadings, Runs

FEWEST_READINGS = 7
"""A masked run has a day of readings, and at least these."""
TIMES_THE_USUAL_RUN = 4
"""A masked run is so many times as long as the meter's usual one: nights, weekends and holidays stay."""
WHY = {
    "dead": "of dead meters, which read zero for unusually long",
    "stuck": "of stuck meters, which repeat one value for unusually long",
    "leading_zeros": "of meters that had not started, and read zero",
    "dip": "that dip below zero, in meters that do not export",
}


@dataclass(frozen=True)
class MaskedPeriod:
    """Steps of one meter whose readings are masked."""

    row: int
    kind: str
    first: int
    stop: int


def mask_for_training(panel: Panel, part_starts: Sequence[int] = ()) -> Panel:
    """Mask the faults for training and scoring. No reading of a later part decides about an earlier one."""
    return _masked(panel, panel.steps, part_starts, with_ongoing=True)


def mask_for_forecast(panel: Panel, cutoff: int) -> Panel:
    """Mask the faults that were over at the cutoff. A meter that still reads zero may well go on so."""
    return _masked(panel, max(cutoff, 0), (), with_ongoing=False)


def _masked(panel: Panel, end: int, part_starts: Sequence[int], with_ongoing: bool) -> Panel:
    periods: dict[int, list[MaskedPeriod]] = {}
    for chunk in row_chunks(*panel.load.shape):
        load = np.asarray(panel.load[chunk, :end])
        for period in _find_periods(load, panel.grid.steps_per_day, part_starts, with_ongoing):
            periods.setdefault(chunk.start + period.row, []).append(period)
    if not periods:
        return panel

    def without(rows: slice) -> np.ndarray:
        load = np.array(panel.load[rows])
        for row in periods.keys() & range(rows.start, rows.stop):
            for period in periods[row]:
                load[row - rows.start, period.first : period.stop] = np.nan
        return load

    name = f"without faults {end} {tuple(part_starts)} {with_ongoing}"
    return panel.mapped(name, without).noting(*_notes(panel, periods))


def _find_periods(
    load: np.ndarray, day: int, part_starts: Sequence[int], with_ongoing: bool
) -> Iterator[MaskedPeriod]:
    readings, fewest = PackedReadings(load, day), max(day, FEWEST_READINGS)
    zeros, repeats = readings.zero_runs(), readings.repeat_runs()
    kinds: dict[str, Runs] = {
        "leading_zeros": zeros[zeros.is_leading],
        "dead": zeros[~zeros.is_leading],
        "stuck": repeats,
    }
    for kind, runs in kinds.items():
        needed = np.maximum(fewest, TIMES_THE_USUAL_RUN * runs.usual * (kind != "leading_zeros"))
        for at in np.flatnonzero((runs.readings >= needed) & (with_ongoing | ~runs.is_ongoing)).tolist():
            row, first, stop = int(runs.row[at]), int(runs.first[at]), int(runs.stop[at])
            # The step whose reading shows that the run is a fault. Until it ends, a meter is only constant.
            shown = first + int(np.flatnonzero(readings.observed[row, first:stop])[needed[at] - 1])
            if kind == "stuck" and runs.is_leading[at]:
                if runs.is_ongoing[at]:
                    continue
                shown = stop + int(readings.observed[row, stop:].argmax())
            first = max([first, *(start for start in part_starts if start <= shown)])
            if first < stop:
                yield MaskedPeriod(row, kind, first, stop)
    for row in np.flatnonzero(np.fmin.reduce(load, axis=1, initial=0) < 0).tolist():
        yield from (MaskedPeriod(row, "dip", step, step + 1) for step in find_dips(load[row], day).tolist())


def _notes(panel: Panel, periods: dict[int, list[MaskedPeriod]]) -> Iterator[Note]:
    counts = {kind: Counter[str]() for kind in WHY}
    for row in sorted(periods):
        for period in periods[row]:
            readings = np.count_nonzero(panel.observed[row, period.first : period.stop])
            counts[period.kind][panel.series[row]] += int(readings)
    for kind, by_meter in counts.items():
        if by_meter:
            text = Message(
                "Masked {readings} {why}: {meters}. If they are real, add {data.screen:false}.",
                readings=count(by_meter.total(), "reading"),
                why=WHY[kind],
                meters=list_names((f"{name} ({number:,})" for name, number in by_meter.items()), 10),
            )
            yield Note(f"masked_{kind}", text, tuple(by_meter))
