"""Values that cannot be readings become gaps. Each is judged by its own meter's past."""

from collections import deque

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Panel

SENTINELS = np.array(
    [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 32767, 32768, 65535, 99999, 99999.9, 999999, 9999999],
    dtype=np.float32,
)
"""What meters and databases write for "no value", with either sign."""
MOST_REAL_SENTINELS_IN_A_ROW = 2
MOST_TIMES_THE_HIGHEST = 20
MOST_TIMES_THE_FIRST_WEEK = 50
"""The first week has no past, so its own typical daily peak stands in, with a wider margin."""
MEMORY_DAYS = 28
HOURS_TO_BE_BELIEVED, FEWEST_STEPS_TO_BE_BELIEVED = 6, 3
"""Outsized readings that go on moving for so long are a new scale, and are kept from then on."""


def mask_impossible(panel: Panel) -> Panel:
    """Turn sentinels and outsized values into gaps, and note whose they were."""
    day, found = panel.grid.steps_per_day, dict[int, np.ndarray]()
    for chunk in row_chunks(*panel.load.shape):
        sizes = np.abs(panel.load[chunk])
        for row in np.flatnonzero(_may_have_any(sizes, day)).tolist():
            if len(steps := np.flatnonzero(find_impossible(sizes[row], day))):
                found[chunk.start + row] = steps
    if not found:
        return panel

    def without(rows: slice) -> np.ndarray:
        load = np.array(panel.load[rows])
        for row in found.keys() & range(rows.start, rows.stop):
            load[row - rows.start, found[row]] = np.nan
        return load

    meters = list_names((f"{panel.series[row]} ({len(steps):,})" for row, steps in found.items()), 10)
    row, step = max(((row, int(steps[-1])) for row, steps in found.items()), key=lambda place: place[1])
    text = Message(
        "Masked {values} that cannot be readings: {meters}. The latest is {value:.8g} at {time}. "
        "{data.screen:false} keeps them.",
        values=count(sum(map(len, found.values())), "value"),
        meters=meters,
        value=panel.load[row, step],
        time=panel.grid.label(step),
    )
    note = Note("masked_impossible", text, tuple(panel.series[row] for row in found))
    return panel.mapped("without the impossible", without).noting(note)


def find_impossible(load: np.ndarray, day: int) -> np.ndarray:
    """Flag one meter's sentinels and outsized values. Only its first week is judged with hindsight."""
    sizes = np.abs(load)
    sentinels = _find_sentinels(sizes, day)
    sizes[sentinels] = np.nan
    return sentinels | _find_outsized(sizes, day)


def daily_peaks(sizes: np.ndarray, day: int) -> np.ndarray:
    """Return the highest value of each `day` steps of [rows, steps], or 0 where there is none."""
    return np.nan_to_num(np.fmax.reduceat(sizes, np.arange(0, sizes.shape[1], day), axis=1))


def _may_have_any(sizes: np.ndarray, day: int) -> np.ndarray:
    """Tell the rows that need a closer look, from a whole chunk at once."""
    peaks = daily_peaks(sizes, day)
    highest = np.maximum.accumulate(peaks, axis=1)
    jumps = ((peaks[:, 1:] > MOST_TIMES_THE_HIGHEST * highest[:, :-1]) & (highest[:, :-1] > 0)).any(axis=1)
    first_week, typical = _first_week(peaks)
    suspicious = jumps | (first_week & (peaks > MOST_TIMES_THE_FIRST_WEEK * typical[:, None])).any(axis=1)
    large = np.flatnonzero(highest[:, -1] >= SENTINELS[0])
    suspicious[large] |= np.isin(sizes[large], SENTINELS[highest.max() >= SENTINELS]).any(axis=1)
    return suspicious


def _first_week(peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's first seven days with any load, and the lower median of their peaks."""
    days = (peaks > 0) & (np.cumsum(peaks > 0, axis=1) <= 7)
    ordered = np.sort(np.where(days, peaks, np.inf), axis=1)
    return days, ordered[np.arange(len(peaks)), np.maximum(days.sum(axis=1) - 1, 0) // 2]


def _find_sentinels(sizes: np.ndarray, day: int) -> np.ndarray:
    """A real load can pass through 999. It neither gets there by its largest leap, nor stays there."""
    flags = np.isin(sizes, SENTINELS)
    for first, stop in runs(flags):
        recent = slice(max(0, first - MEMORY_DAYS * day), first)
        before = sizes[recent][~flags[recent] & ~np.isnan(sizes[recent])]
        if len(before) and abs(sizes[first] - before[-1]) <= np.abs(np.diff(before)).max(initial=0):
            flags[first : min(stop, first + MOST_REAL_SENTINELS_IN_A_ROW)] = False
    return flags


def _find_outsized(sizes: np.ndarray, day: int) -> np.ndarray:
    flags = np.zeros(len(sizes), dtype=bool)
    (days,), (typical,) = _first_week(daily_peaks(sizes[None], day))
    if not days.any():
        return flags
    end_of_first_week, highest = (np.flatnonzero(days)[-1] + 1) * day, float(typical)
    needed = max(HOURS_TO_BE_BELIEVED * day // 24, FEWEST_STEPS_TO_BE_BELIEVED)
    moves: deque[int] = deque(maxlen=needed)
    for step in np.flatnonzero(sizes > highest).tolist():
        size, limit = float(sizes[step]), MOST_TIMES_THE_HIGHEST * highest
        if size > limit and (step >= end_of_first_week or size > MOST_TIMES_THE_FIRST_WEEK * typical):
            if step and flags[step - 1] and size != sizes[step - 1]:
                moves.append(step)
            flags[step] = len(moves) < needed or moves[0] < step - MEMORY_DAYS * day
            if flags[step]:
                continue
            moves.clear()
        highest = max(highest, size)
    return flags
