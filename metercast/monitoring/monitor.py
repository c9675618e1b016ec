"""An archive against its actuals: the scores, the comparisons and the alerts."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting, count
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY, parse_duration
from metercast.datamodules.screening.masking import mask_for_training
from metercast.forecasting.outcomes import by_precedence, step_of
from metercast.long_range import NAME_ENDING
from metercast.monitoring.actuals import actuals_settings, read_actuals
from metercast.monitoring.alerts import Alert, alerts_table, merged
from metercast.monitoring.bands import band_alerts
from metercast.monitoring.challengers import compare_models
from metercast.monitoring.drift import drift_alerts
from metercast.monitoring.faults import reading_alerts
from metercast.monitoring.mornings import missed_mornings
from metercast.monitoring.scorecard import Actuals, ArchivedMeters, Scorecard
from metercast.monitoring.unchecked import unchecked_notes
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata

MOST_LAG_OF_THE_EXPORT = 2 * DAY
"""Readings that end longer before those of the first forecast are the wrong file, not a young job's."""


class NothingToScore(InputError):
    """The archive is empty, or the readings are of another time than its forecasts."""


@dataclass(frozen=True)
class Review:
    issues: Sequence[ForecastMetadata]
    """All of the archive's, by precedence, also those that have no readings yet."""
    roster: ArchivedMeters
    panel: Panel
    """The readings as they were read. The card's Panel lacks those of dead and stuck periods."""
    card: Scorecard | None
    """None until a reading meets a forecast, as on a job's first mornings."""
    alerts: pd.DataFrame
    """The rows of alerts.csv, and whether each is still `open`."""
    comparisons: pd.DataFrame
    notes: list[Note]
    unchecked: list[Note]
    """What could not be checked."""


def review(archive: Archive, given: Mapping[str, object], since: str | None = None) -> Review:
    """Score an archive against the readings that the data settings name."""
    issues, left_out = _of_one_range(by_precedence(archive.issues()))
    if not issues:
        text = "{path} holds no forecast. Fill it with {command.predict} and {option.archive}."
        raise NothingToScore(Message(text, path=archive.path))
    roster = ArchivedMeters.of(archive, issues)
    latest = next(issue for issue in issues if issue.origin == issues[-1].origin)
    settings = actuals_settings(latest, issues[0].origin, roster.meters.index, given)
    panel = read_actuals(latest, frozenset(roster.meters.index), settings, given)
    chooses_meters = bool(given.get("series") or given.get("exclude"))
    found = review_panel(archive, issues, roster, panel, since, chooses_meters, settings.screen)
    return replace(found, notes=[*found.notes, *left_out])


def _of_one_range(issues: list[ForecastMetadata]) -> tuple[list[ForecastMetadata], list[Note]]:
    """Leave out long-range forecasts if there are others, whose scores and alerts they would swamp."""
    near = [issue for issue in issues if not issue.model.endswith(NAME_ENDING)]
    if len(near) in (0, len(issues)):
        return issues, []
    text = Message(
        "Left out {forecasts}. To score those too, give them an {option.archive} of their own.",
        forecasts=count(len(issues) - len(near), "long-range forecast"),
    )
    return near, [Note("long_range_left_out", text)]


def review_panel(
    archive: Archive,
    issues: Sequence[ForecastMetadata],
    roster: ArchivedMeters,
    panel: Panel,
    since: str | None = None,
    chooses_meters: bool = False,
    masks_faults: bool = True,
) -> Review:
    """Score what the readings cover, and then look for alerts. See `reading_alerts` for `chooses_meters`."""
    earliest, day = _first_step(since, panel), panel.grid.steps_per_day
    _check_they_belong_together(issues, roster, panel)
    covered = [issue for issue in issues if issue.origin < panel.end and issue.end > panel.grid.start]
    sound = mask_for_training(panel) if masks_faults else panel
    card = Scorecard(archive, covered, roster, sound) if covered else None
    checked = card.steps if card else range(max(panel.steps - day, 0), panel.steps)
    card = card if card and card.overall["points"] else None
    actuals = Actuals(panel, roster, checked)
    alerts = faults = list(reading_alerts(actuals, chooses_meters))
    has_a_band = np.zeros(0, dtype=bool)
    if card:
        days_out, has_a_band = band_alerts(card)
        alerts = [
            *faults,
            *merged(_unexplained(days_out, faults, 7 * day), 7 * day),
            *drift_alerts(card, faults),
        ]
    alerts = [alert for alert in (*alerts, *missed_mornings(issues, panel)) if alert.stop > earliest]
    alerts.sort(key=lambda alert: (-alert.stop, alert.series, alert.first))
    return Review(
        issues,
        roster,
        panel,
        card,
        alerts_table(alerts, panel.grid).assign(open=_are_open(alerts, actuals, issues[-1])),
        compare_models(card.challenges.values() if card else ()),
        [*sound.notes, *_notes(panel, roster, card)],
        list(unchecked_notes(panel, card, has_a_band)),
    )


def _check_they_belong_together(
    issues: Sequence[ForecastMetadata], roster: ArchivedMeters, panel: Panel
) -> None:
    if not roster.meters.index.isin(panel.series).any():
        raise InputError(
            Message(
                "The readings are of {read}, but the forecasts of {forecast}. Give {data.path} the same "
                "meters.",
                read=list_names(panel.series, 3),
                forecast=list_names(roster.meters.index, 3),
            )
        )
    is_too_old = panel.end < min(issue.cutoff for issue in issues) - MOST_LAG_OF_THE_EXPORT
    if is_too_old or panel.grid.start >= max(issue.end for issue in issues):
        raise NothingToScore(
            f"The readings, from {panel.grid.label(0)} to {panel.grid.label(panel.steps)}, cover none of the "
            f"forecasts, from {issues[0].grid.label(0)} to {issues[-1].grid.label(issues[-1].steps)}. "
            + Message("Give {data.path} readings of that time.")
        )


def _first_step(since: str | None, panel: Panel) -> int:
    setting = Setting("option.since")
    if since and re.search(r"[a-z]\s*$", since):
        return int(panel.steps - parse_duration(since, setting) // panel.grid.resolution)
    return panel.grid.first_step_from(since, setting) if since else 0


def _are_open(alerts: Sequence[Alert], actuals: Actuals, latest: ForecastMetadata) -> np.ndarray:
    """Tell which alerts nothing has ended yet: no later forecast, no sound reading, or no sound day."""
    panel, end = actuals.panel, actuals.steps.stop
    rows = pd.Index(panel.series).get_indexer([alert.series for alert in alerts])

    def is_open(alert: Alert, row: int) -> bool:
        if alert.kind == "no_forecast":
            return alert.stop > step_of(latest.origin, panel)
        if alert.kind in ("dead", "stuck") and row >= 0:
            return not panel.observed[row, alert.stop : end].any()
        return alert.stop > end - (1 if alert.kind == "dead" else panel.grid.steps_per_day)

    return np.array(list(map(is_open, alerts, rows.tolist())), dtype=bool)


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


def _notes(panel: Panel, roster: ArchivedMeters, card: Scorecard | None) -> Iterator[Note]:
    names = roster.meters.index
    if card and (unscaled := tuple(names[np.isnan(card.scale) & (card.per_series["points"] > 0)])):
        why = "no training gave them a scale, or they vary far more now"
        text = f"Left out of mae_scaled and mse_scaled, as {why}: {list_names(unscaled, 10)}."
        yield Note("without_scale", text, unscaled)
    if others := tuple(name for name in panel.series if name not in names):
        yield Note("never_forecast", f"The archive has no forecast of {list_names(others, 10)}.", others)
