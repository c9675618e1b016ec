"""Which anomalies make a forecast `suspect`: those that are going on, and those that it depends on."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.screening.anomalies import UNIT_RATIO, Anomaly, Kind
from metercast.datamodules.screening.levels import daily_sizes
from metercast.datamodules.screening.quantiles import quantiles
from metercast.datamodules.screening.recent_load import REFERENCE_DAYS

DAYS_OF_A_NEW_LEVEL = 3
"""A step in level that is too small for a change of unit is believed once it has held for so many days."""
BRIEF_HOURS = 6
FAR_OUT_OF_RANGE = 3
"""Low or high readings and spikes are often real, unless they are this factor beyond their range."""
LEAST_EFFECT: dict[Kind, float] = {"low": 0.7, "high": 0.7, "jump": 0.8, "leap": 1.1}
LEAST_EFFECT_IF_RECENT, LEAST_EFFECT_IF_OLD, RECENT_DAYS = 0.25, 0.5, 7
"""By how much an anomaly must move a forecast, as a share of the meter's usual change from day to day."""
LEAST_SHARE_OF_THE_LOAD = 0.01


def without_repaired(anomalies: Sequence[Anomaly], day: int) -> list[Anomaly]:
    """Drop what a forecast's repairs settle: replaced last readings, and steps in level that have held.

    A step is not settled while the last readings look wrong, as they may show that the old level is back.
    """
    unsettled = {anomaly.row for anomaly in anomalies if anomaly.ongoing and anomaly.kind != "level"}

    def is_settled(anomaly: Anomaly) -> bool:
        has_held = anomaly.steps >= DAYS_OF_A_NEW_LEVEL * day and anomaly.row not in unsettled
        is_step = anomaly.kind == "level" and 1 / UNIT_RATIO < anomaly.size < UNIT_RATIO
        return anomaly.kind == "replaced" or (is_step and has_held)

    return [anomaly for anomaly in anomalies if not is_settled(anomaly)]


def rows_at_fault(anomalies: Sequence[Anomaly], day: int, cutoff: int) -> set[int]:
    """Return the meters that are suspect whatever their forecast, as a fault is going on."""
    brief, rows, lately = BRIEF_HOURS * day / 24, set(), Counter[tuple[int, int]]()
    # The sound reading after a fault looks like a leap, and a forecast may replace it by the fault.
    leaps = {(anomaly.row, anomaly.first) for anomaly in anomalies if anomaly.kind == "leap"}
    for anomaly in anomalies:
        if anomaly.kind in ("low", "high", "spike") and anomaly.size < FAR_OUT_OF_RANGE:
            continue
        if (anomaly.ongoing or (anomaly.row, anomaly.stop) in leaps) and anomaly.steps >= max(brief, 1):
            rows.add(anomaly.row)
        # A fault may also have just ended, or come in pieces, as flat days or a flickering meter do.
        for span in {round(day / 2), day}:
            lately[anomaly.row, span] += max(0, anomaly.stop - max(anomaly.first, cutoff - span))
    return rows | {row for (row, span), steps in lately.items() if steps > max(0.75 * span, 1)}


def least_effects(
    anomalies: Sequence[Anomaly], load: np.ndarray, rows: np.ndarray, day: int, cutoff: int
) -> np.ndarray:
    """Return for each of these rows by how much its anomalies must move its forecast to count."""
    shares: dict[int, float] = {}
    for anomaly in anomalies:
        is_recent = anomaly.stop > cutoff - RECENT_DAYS * day
        share = LEAST_EFFECT.get(anomaly.kind, LEAST_EFFECT_IF_RECENT if is_recent else LEAST_EFFECT_IF_OLD)
        shares[anomaly.row] = min(share, shares.get(anomaly.row, share))
    past = take_steps(load[rows], cutoff - REFERENCE_DAYS * day, cutoff)
    changes = (past[:, lag:] - past[:, :-lag] for lag in (day, 7 * day))
    by_day, by_week, size = (quantiles(daily_sizes(values, day), 0.5)[0] for values in (*changes, past))
    least = np.array([shares[row] for row in rows.tolist()]) * np.fmin(by_day, by_week)
    return np.asarray(np.nan_to_num(np.fmax(least, LEAST_SHARE_OF_THE_LOAD * size)))
