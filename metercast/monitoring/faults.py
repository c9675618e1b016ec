"""Alerts on a meter's readings themselves: they have stopped, are zero or stuck, or cannot be its load."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.screening.suspects import REFERENCE_DAYS, TIMES_THE_USUAL_RUN, Anomaly, find_doubts
from metercast.forecasting.outcomes import step_of
from metercast.monitoring.alerts import WHOLE_FLEET, Alert, describe_length
from metercast.monitoring.scorecard import Scorecard


def reading_alerts(card: Scorecard, chooses_meters: bool = False) -> Iterator[Alert]:
    """Yield the faults of a day or longer, and any jump, for as long as their meters are forecast.

    Unless the user `chooses_meters`, one that the actuals lack is dead.
    """
    until = card.roster.meters["until"].dropna()
    for alert in (*_silences(card), *_doubts(card), *(() if chooses_meters else _absences(card))):
        if alert.series in until:
            alert = replace(alert, stop=min(alert.stop, step_of(until[alert.series], card.panel)))
        if (alert.series in until or not alert.series) and alert.stop > max(alert.first, card.steps.start):
            yield alert


def _absences(card: Scorecard) -> Iterator[Alert]:
    meters, has_readings = card.roster.meters, np.append(card.panel.observed.any(axis=1), False)
    for name in meters.index[meters["had_readings"] & ~has_readings[card.panel_rows]]:
        message = "It was forecast, but the actuals have no reading of it."
        yield Alert("dead", name, card.steps.start, card.steps.stop, message)


def _silences(card: Scorecard) -> Iterator[Alert]:
    panel, day = card.panel, card.panel.grid.steps_per_day
    start, rows = max(0, card.steps.start - REFERENCE_DAYS * day), card.panel_rows[card.panel_rows >= 0]
    anyone = np.asarray(panel.observed[:, start : card.steps.stop].any(axis=0))
    if len(panel.series) > 1:
        for first, stop in _unusual(runs(~anyone) + start, card):
            message = f"No meter has a reading for {describe_length(stop - first, panel.grid)}."
            yield Alert("dead", WHOLE_FLEET, first, stop, message)
    for chunk in row_chunks(len(rows), len(anyone)):
        observed = panel.observed[rows[chunk], start : card.steps.stop]
        is_silent = ~observed & (anyone | (len(panel.series) == 1))
        for position in np.flatnonzero(np.count_nonzero(is_silent, axis=1) >= day):
            row = int(rows[chunk][position])
            gaps = runs(~observed[position])
            own = [is_silent[position, first:stop].sum() >= min(day, stop - first) for first, stop in gaps]
            for first, stop in _unusual(gaps[own] + start, card):
                if panel.observed[row, :first].any():  # Before its first reading a meter is not dead yet.
                    since = ", and none since" if stop == panel.steps else ""
                    message = f"It has no readings for {describe_length(stop - first, panel.grid)}{since}."
                    yield Alert("dead", panel.series[row], first, stop, message)


def _unusual(gaps: np.ndarray, card: Scorecard) -> Iterator[tuple[int, int]]:
    """Yield the gaps of a day or more, but for those that come time and again, such as weekends."""
    day, lengths = card.panel.grid.steps_per_day, gaps[:, 1] - gaps[:, 0]
    for first, stop in gaps[(lengths >= day) & (gaps[:, 1] > card.steps.start)].tolist():
        is_recent = (gaps[:, 1] <= first) & (gaps[:, 1] > first - REFERENCE_DAYS * day)
        if np.count_nonzero(TIMES_THE_USUAL_RUN * lengths[is_recent] >= stop - first) < 3:
            yield first, stop


def _doubts(card: Scorecard) -> Iterator[Alert]:
    """Screen the last two weeks at each week's end, as a forecast would, and join up each fault."""
    panel, week, forecast = card.panel, card.panel.grid.steps_per_week, set(card.panel_rows.tolist())
    cutoffs = [*range(card.steps.start + week, card.steps.stop, week), card.steps.stop]
    found = [doubt for cutoff in cutoffs for doubt in find_doubts(panel, cutoff, 2 * week)]
    faults: list[Anomaly] = []
    for doubt in sorted(found, key=lambda doubt: (doubt.row, doubt.kind, doubt.first)):
        last = faults[-1] if faults else None
        if last and (last.row, last.kind) == (doubt.row, doubt.kind) and doubt.first <= last.stop:
            faults[-1] = replace(last, stop=max(doubt.stop, last.stop))
        else:
            faults.append(doubt)
    for doubt in faults:
        is_lasting = doubt.steps >= panel.grid.steps_per_day or doubt.could_multiply
        if is_lasting and doubt.row in forecast and doubt.stop > card.steps.start:
            yield _describe(doubt, card)


def _describe(doubt: Anomaly, card: Scorecard) -> Alert:
    panel = card.panel
    length, unit = describe_length(doubt.steps, panel.grid), f" {panel.unit}" if panel.unit else ""
    before = panel.load[doubt.row, max(0, doubt.first - panel.grid.steps_per_week) : doubt.first]
    before = before[~np.isnan(before)]
    usual = (
        f" In the week before, they ranged from {before.min():.6g} to {before.max():.6g}{unit}."
        if len(before)
        else ""
    )
    what = {
        "dropout": f"are {'almost ' if doubt.size else ''}zero for {length}",
        "stuck": f"are stuck at {doubt.size:.6g}{unit} for {length}",
        "jump": f"are up to {doubt.size:,.0f} times its earlier highest",
        "sign": f"have the other sign for {length}",
        "register": f"only rise for {length}, as a running total does",
    }[doubt.kind]
    alert = Alert(
        "out_of_band", panel.series[doubt.row], doubt.first, doubt.stop, f"Its readings {what}.{usual}"
    )
    return replace(
        alert, kind="dead" if doubt.kind == "dropout" else "stuck" if doubt.kind == "stuck" else alert.kind
    )
