"""A meter's channels of load: added up where they are parts of one supply, and else kept apart."""

import numpy as np

from datamodules.errors import list_names
from datamodules.readers.keys import IMPORT_CODE


def combine_channels(
    names: list[tuple[str, str]], values: np.ndarray, channels: list[str], asked: bool, repairs: list[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    """`names` give the meter and channel of each row of `values`. Other channels than these are dropped."""
    if not channels:
        return tuple(meter for meter, _ in names), values
    rows_by_meter: dict[str, list[int]] = {}
    for row, (meter, channel) in enumerate(names):
        if channel in channels:
            rows_by_meter.setdefault(meter, []).append(row)
    several = [rows for rows in rows_by_meter.values() if len(rows) > 1]
    # Registers for day and night take turns.
    take_turns = all(np.mean((~np.isnan(values[rows])).sum(axis=0) > 1) < 0.01 for rows in several)
    if not (take_turns or asked or all(map(IMPORT_CODE.fullmatch, channels))):
        rows = [row for rows in rows_by_meter.values() for row in rows]
        return tuple("/".join(filter(None, names[row])) for row in rows), values[rows]
    if several:
        repairs.append(f"Added up each meter's channels {list_names(channels)}.")
    return tuple(rows_by_meter), np.stack(
        [_total(values[rows], take_turns) for rows in rows_by_meter.values()]
    )


def _total(parts: np.ndarray, take_turns: bool) -> np.ndarray:
    """A gap in one part is a gap in the total, unless that part has not started yet or has ended."""
    observed = ~np.isnan(parts)
    started = np.logical_or.accumulate(observed, axis=1)
    goes_on = np.logical_or.accumulate(observed[:, ::-1], axis=1)[:, ::-1]
    complete = take_turns | (observed | ~(started & goes_on)).all(axis=0)
    return np.where(observed.any(axis=0) & complete, np.nansum(parts, axis=0), np.nan).astype(np.float32)
