"""An archive against its actuals: the scores, the comparisons and the alerts."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import parse_duration
from metercast.forecasting.outcomes import by_precedence
from metercast.monitoring.actuals import read_actuals
from metercast.monitoring.alerts import Alert, alerts_table, merged
from metercast.monitoring.bands import band_alerts
from metercast.monitoring.challengers import compare_models
from metercast.monitoring.drift import drift_alerts
from metercast.monitoring.faults import reading_alerts
from metercast.monitoring.mornings import missed_mornings
from metercast.monitoring.scorecard import ArchivedMeters, Scorecard
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata


class NothingToScore(InputError):
    """The archive is empty, or the readings have not reached its forecasts yet."""


@dataclass(frozen=True)
class Review:
    issues: Sequence[ForecastMetadata]
    """All of the archive's, by precedence, also those that have no readings yet."""
    card: Scorecard
    alerts: pd.DataFrame
    comparisons: pd.DataFrame
    remarks: list[str]


def review(archive: Archive, given: Mapping[str, object], since: str | None = None) -> Review:
    """Score an archive against the readings that the `--data.*` settings name."""
    issues = by_precedence(archive.issues())
    if not issues:
        raise NothingToScore(f"{archive.path} holds no forecast. Fill it with `metercast predict --archive`.")
    roster = ArchivedMeters.of(archive, issues)
    latest = next(issue for issue in issues if issue.origin == issues[-1].origin)
    panel = read_actuals(latest, frozenset(roster.meters.index), given)
    chooses_meters = bool(given.get("series") or given.get("exclude"))
    return review_panel(archive, issues, roster, panel, since, chooses_meters)


def review_panel(
    archive: Archive,
    issues: Sequence[ForecastMetadata],
    roster: ArchivedMeters,
    panel: Panel,
    since: str | None = None,
    chooses_meters: bool = False,
) -> Review:
    earliest = _first_step(since, panel)
    if not roster.meters.index.isin(panel.series).any():
        raise InputError(
            f"The readings are of {list_names(panel.series, 3)}, but the forecasts of "
            f"{list_names(roster.meters.index, 3)}. Give --data.path the same meters."
        )
    scored = [issue for issue in issues if issue.origin < panel.end and issue.end > panel.grid.start]
    card = Scorecard(archive, scored, roster, panel) if scored else None
    if not card or not card.overall["points"]:
        raise NothingToScore(
            f"The readings, from {panel.grid.label(0)} to {panel.grid.label(panel.steps)}, cover none of the "
            f"forecasts, from {issues[0].grid.label(0)} to {issues[-1].grid.label(issues[-1].steps)}. "
            "Give --data.path readings of that time."
        )
    faults = list(reading_alerts(card, chooses_meters))
    week = panel.grid.steps_per_week
    alerts = [*faults, *merged(_unexplained(list(band_alerts(card)), faults, week), week)]
    alerts += [*drift_alerts(card, faults), *missed_mornings(issues, panel)]
    alerts = [alert for alert in alerts if alert.stop > earliest]
    alerts.sort(key=lambda alert: (-alert.stop, alert.series, alert.first))
    comparisons = compare_models(card.challenges.values())
    return Review(issues, card, alerts_table(alerts, panel.grid), comparisons, _remarks(card))


def _first_step(since: str | None, panel: Panel) -> int:
    if since and re.search(r"[a-z]\s*$", since):
        return int(panel.steps - parse_duration(since, "--since") // panel.grid.resolution)
    return panel.grid.first_step_from(since, "--since") if since else 0


def _unexplained(days_out: list[Alert], faults: Sequence[Alert], after: int) -> list[Alert]:
    """Leave out the days of a meter's fault, and those `after` it, whose forecasts have read it."""
    by_series = defaultdict(list)
    for fault in faults:
        by_series[fault.series].append(fault)
    return [
        day
        for day in days_out
        if not any(
            fault.first < day.stop and day.first < fault.stop + after for fault in by_series[day.series]
        )
    ]


def _remarks(card: Scorecard) -> list[str]:
    remarks, scores = list(card.panel.repairs), card.per_series
    is_unscaled = np.isnan(card.scale) & (scores["points"] > 0)
    if is_unscaled.any():
        why = "no training gave them a scale, or they vary far more now"
        remarks.append(
            f"Left out of mae_scaled and mse_scaled, as {why}: {list_names(scores.index[is_unscaled], 10)}."
        )
    if strangers := [name for name in card.panel.series if name not in scores.index]:
        remarks.append(f"The archive has no forecast of {list_names(strangers, 10)}.")
    return remarks
