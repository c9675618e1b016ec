"""The explanation of an archived forecast, made anew by the served model with the weather that it saw."""

from dataclasses import replace

import numpy as np

from metercast.datamodules.errors import InputError
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.explaining.explanation import Explanation
from metercast.explaining.report import explanation_sections
from metercast.explaining.subject import Subject
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.long_range import NAME_ENDING
from metercast.reports.pages import Section, Text
from metercast.service.dashboard import Dashboard
from metercast.service.wording import on_page
from metercast.storage.issues import ForecastMetadata, IssuedForecast

MOST_METERS = 200
"""An explanation is dozens of forecasts, for which every other request would wait."""
TOLERANCE = 0.005


def explain_issued(
    dashboard: Dashboard, issues: list[ForecastMetadata], predictor: Predictor, name: str, is_total: bool
) -> list[Section]:
    """`issues` are those of one origin, by precedence."""
    issued, row = _find(dashboard, issues, name, is_total)
    issue, is_same_model = issued.issue, issued.issue.model.removesuffix(NAME_ENDING) == predictor.name
    carried = dict(issue.settings) if is_same_model or not predictor.checkpoint_path else {}
    if predictor.checkpoint_path:
        carried.pop("future_covariates", None)  # It lists the past ones too, which a checkpoint tells apart.
    settings, when = predictor.settings_for({**carried, **dashboard.given}), ForecastTime(issue.grid.label(0))
    request = ForecastRequest(settings, when, archive=dashboard.archive, as_issued=issue)
    panel = predictor.read(request)
    meters, members = issued.names[: issued.meters], issued.members
    groups = {
        group: tuple(meters[members[[at]].indices]) for at, group in enumerate(issued.names[issued.meters :])
    }
    model = predictor.prepare(request, replace(panel, groups=groups))
    subject = Subject.of(model, name, is_total)
    if len(subject.data.panel.series) > MOST_METERS:
        raise InputError(
            f"This forecast rests on over {MOST_METERS} meters, which is too many to explain on a page."
        )
    explanation, caveats = Explanation.of(subject), []
    steps = min(issue.steps, len(subject.forecast))
    then, now = issued.values[row, :steps], subject.forecast[:steps]
    if not is_same_model:
        caveats.append(
            f"This explains what {predictor.name} forecasts. The issued forecast was by {issue.model}."
        )
    elif np.abs(now - then).sum() > TOLERANCE * np.abs(then).sum():
        caveats.append(
            "This forecast differs from the issued one, as the readings or the settings have changed since."
        )
    warnings = Section("", [Text(caveat, is_warning=True) for caveat in caveats])
    return [warnings, *explanation_sections(explanation, on_page)]


def _find(
    dashboard: Dashboard, issues: list[ForecastMetadata], name: str, is_total: bool
) -> tuple[IssuedForecast, int]:
    for issued in dashboard.archive.read(issues):
        rows = np.flatnonzero(
            (issued.names == name) & ((np.arange(len(issued.names)) >= issued.meters) == is_total)
        )
        if len(rows):
            return issued, int(rows[0])
    raise InputError(f"The archive has no forecast of '{name}' from that time.")
