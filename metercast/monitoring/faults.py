"""Alerts on a meter's readings themselves: they have stopped, are zero or stuck, or cannot be its load."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.screening.anomalies import UNIT_RATIO, Anomaly, episodes
from metercast.datamodules.screening.checks import SPIKE_RATIO, TIMES_THE_USUAL_RUN, find_anomalies
from metercast.datamodules.screening.recent_load import REFERENCE_DAYS
from metercast.datamodules.screening.runs import HABIT_WEEKS, PROBATION_WEEKS, PackedReadings
from metercast.forecasting.outcomes import step_of
from metercast.monitoring.alerts import WHOLE_FLEET, Alert, describe_length
from metercast.monitoring.scorecard import Actuals

WEEKS_BETWEEN_CHECKS = 2


def reading_alerts(actuals: Actuals, chooses_meters: bool = False) -> Iterator[Alert]:
    """Yield the faults of a day or longer, and outsized readings, while their meters are forecast.

    Unless the user `chooses_meters`, one that the actuals lack is dead.
    """
    until = actuals.roster.meters["until"].dropna()
    for alert in (*_silences(actuals), *_anomalies(actuals), *(() if chooses_meters else _absences(actuals))):
        if alert.series in until:
            alert = replace(alert, stop=min(alert.stop, step_of(until[alert.series], actuals.panel)))
        if (alert.series in until or not alert.series) and alert.stop > max(alert.first, actuals.steps.start):
            yield alert


def _absences(actuals: Actuals) -> Iterator[Alert]:
    meters, has_readings = actuals.roster.meters, np.append(actuals.panel.observed.any(axis=1), False)
    for name in meters.index[meters["had_readings"] & ~has_readings[actuals.panel_rows]]:
        message = "It was forecast, but the actuals have no reading of it."
        yield Alert("dead", name, actuals.steps.start, actuals.steps.stop, message)


def _silences(actuals: Actuals) -> Iterator[Alert]:
    panel, day = actuals.panel, actuals.panel.grid.steps_per_day
    start = max(0, actuals.steps.start - (HABIT_WEEKS + PROBATION_WEEKS) * 7 * day)
    rows, is_alone = actuals.panel_rows[actuals.panel_rows >= 0], len(panel.series) == 1
    anyone = np.asarray(panel.observed[:, start : actuals.steps.stop].any(axis=0))
    for _, first, stop in () if is_alone else _unusual_gaps(anyone[None], day):
        message = f"No meter has a reading for {describe_length(stop - first, panel.grid)}."
        yield Alert("dead", WHOLE_FLEET, start + first, start + stop, message)
    for chunk in row_chunks(len(rows), len(anyone)):
        for position, first, stop in _unusual_gaps(
            panel.observed[rows[chunk], start : actuals.steps.stop], day
        ):
            row = int(rows[chunk][position])
            is_own = is_alone or np.count_nonzero(anyone[first:stop]) >= day
            if is_own and panel.observed[row, : start + first].any():  # A meter may also not have started.
                since = ", and none since" if start + stop == panel.steps else ""
                message = f"It has no readings for {describe_length(stop - first, panel.grid)}{since}."
                yield Alert("dead", panel.series[row], start + first, start + stop, message)


def _unusual_gaps(observed: np.ndarray, day: int) -> list[list[int]]:
    """Return the row, first step and stop of the gaps of a day or more that are no habit, as weekends are."""
    gaps = PackedReadings(observed.astype(np.float32), day).zero_runs()
    gaps = gaps[
        (gaps.readings >= day) & ((gaps.readings > TIMES_THE_USUAL_RUN * gaps.usual) | gaps.is_leading)
    ]
    return list(np.column_stack([gaps.row, gaps.first, gaps.stop]).tolist())


def _anomalies(actuals: Actuals) -> Iterator[Alert]:
    """Screen the readings every few weeks and at their end, as a forecast would, and join up each fault."""
    load, day = actuals.panel.load, actuals.panel.grid.steps_per_day
    forecast, apart = set(actuals.panel_rows.tolist()), WEEKS_BETWEEN_CHECKS * 7 * day
    found = find_anomalies(load, day, actuals.steps.stop, REFERENCE_DAYS * day)
    for cutoff in range(actuals.steps.stop - apart, actuals.steps.start, -apart):
        found += find_anomalies(load, day, cutoff, 2 * apart)
    # Smaller changes are left to the alerts that compare the readings with their forecasts.
    found = [
        anomaly
        for anomaly in found
        if anomaly.row in forecast
        and anomaly.kind not in ("low", "high", "jump", "leap", "replaced")
        and not (anomaly.kind in ("level", "spike") and 1 / SPIKE_RATIO < anomaly.size < SPIKE_RATIO)
    ]
    # What looked like a step in level at one check has another name once it has ended.
    starts = {(anomaly.row, anomaly.first) for anomaly in found if anomaly.kind != "level"}
    found = [
        anomaly for anomaly in found if anomaly.kind != "level" or (anomaly.row, anomaly.first) not in starts
    ]
    for anomaly, steps in episodes(found, day):
        is_daily_total = anomaly.times > 1 and anomaly.kind in ("spike", "catch_up")
        if steps >= day or anomaly.could_multiply or is_daily_total:
            yield _alert(anomaly, actuals)


def _alert(anomaly: Anomaly, actuals: Actuals) -> Alert:
    panel, unit = actuals.panel, f" {actuals.panel.unit}" if actuals.panel.unit else ""
    length = describe_length(anomaly.steps, panel.grid)
    message = anomaly.describe(f"{'for' if anomaly.times == 1 else 'in'} {length}", panel.unit)
    before = panel.load[anomaly.row, max(0, anomaly.first - panel.grid.steps_per_week) : anomaly.first]
    if len(before := before[~np.isnan(before)]):
        message += f" In the week before, they ranged from {before.min():.6g} to {before.max():.6g}{unit}."
    alert = Alert("out_of_band", panel.series[anomaly.row], anomaly.first, anomaly.stop, message)
    if anomaly.kind == "dead" or (anomaly.kind == "level" and anomaly.size < 1 / UNIT_RATIO):
        return replace(alert, kind="dead")
    return replace(alert, kind="stuck") if anomaly.kind in ("stuck", "flat") else alert
