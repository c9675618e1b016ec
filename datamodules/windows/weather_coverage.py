"""How much of each part of the data the covariates cover, and what looks wrong with them there."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.panel.panel import Covariate
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.screening.weather.anomalies import CovariateAnomaly, describe_anomalies
from metercast.datamodules.screening.weather.check import CovariateCheck
from metercast.datamodules.windows.weather_findings import covariate_checks
from metercast.datamodules.windows.windowed import WindowedData

ENOUGH = 0.9
"""The share of a part that a covariate must cover for its gaps to go unmentioned."""
MOST_ORIGINS, MOST_ROWS = 200, 100
"""The size of the sample by which issued forecasts are judged."""


def announce_covariates(data: WindowedData, parts: Iterable[Part]) -> None:
    """Say how much of each part the covariates cover, and note what is missing or looks wrong."""
    parts, names_by_shares = list(parts), defaultdict(list)
    for covariate in data.panel.covariates:
        shares = (f"{_percent(_coverage(covariate, data, part))} of the {part} part" for part in parts)
        names_by_shares[list_names(shares)].append(covariate.name)
    for text, names in names_by_shares.items():
        log.info(f"There is {list_names(names, 4)} for {text}")
    checks = list(covariate_checks(data.panel, data.preparation))
    remedy = Message(" Give {data.covariates} for that period too.")
    log_notes(Note("covariate_gap", gap + remedy) for gap in _gaps(checks, data, parts))
    for part in parts if data.settings.screen else ():
        found = ((c.covariate.name, anomaly) for c in checks for anomaly in _anomalies(c, data, part))
        reasons = (reason for _, reason in describe_anomalies(found))
        log_notes(Note("covariate_anomaly", f"In the {part} part: " + reason) for reason in reasons)


def covariate_labels(data: WindowedData, parts: Iterable[Part]) -> dict[str, str]:
    """Return the labels of these parts' scores, each with its reason."""
    parts, labels = list(parts), {}
    checks = list(covariate_checks(data.panel, data.preparation))
    covariates = [check.covariate for check in checks]
    known = [
        covariate.name
        for covariate in covariates
        if any(_is_taken_as_known(covariate, data, part) for part in parts)
    ]
    if known:
        labels["weather known"] = (
            f"The model saw the given {list_names(known, 3)} over each horizon. Observed weather "
            "flatters it; a file of forecasts with an `issued` column does not."
        )
    if gaps := list(_gaps(checks, data, parts)):
        labels["weather missing"] = " ".join(gaps)
    return labels


def _is_taken_as_known(covariate: Covariate, data: WindowedData, part: Part) -> bool:
    """Tell whether the part's forecasts saw values that did not exist yet, such as the observed weather."""
    if not covariate.taken_as_known or _coverage(covariate, data, part) <= 0.5:
        return False
    dated = replace(covariate, issues=tuple(issues for issues in covariate.issues if issues.dated))
    return not (covariate.from_place and dated.issues and _coverage(dated, data, part) >= ENOUGH)


def _coverage(covariate: Covariate, data: WindowedData, part: Part) -> float:
    if covariate.known_ahead and covariate.issues and len(cutoffs := _sampled_cutoffs(data, part)):
        series = np.tile(_sampled_rows(covariate), (len(cutoffs), 1))
        return float(
            np.mean(~np.isnan(covariate.seen_from(series, cutoffs, data.span, data.timing.delay_steps)))
        )
    steps = data.split.steps(part)
    known = np.count_nonzero(~np.isnan(covariate.values[:, steps.start : steps.stop]))
    return known / max(1, len(covariate.values) * len(steps))


def _gaps(checks: list[CovariateCheck], data: WindowedData, parts: list[Part]) -> Iterator[str]:
    names_by_lack = defaultdict(list)
    for check in checks:
        shares = {part: _coverage(check.covariate, data, part) for part in parts}
        enough = ENOUGH * (1 - check.stats.usual_lack if check.stats.usual_lack < 1 else 1)
        lacks = [
            f"{_percent(1 - share) if share else 'all'} of the {part} part"
            for part, share in shares.items()
            if share < enough
        ]
        if lacks:
            names_by_lack[", ".join(lacks)].append(check.covariate.name)
    for lack, names in names_by_lack.items():
        yield f"There is no {list_names(names, 4)} for {lack}, so an earlier day or the average stands in."


def _anomalies(check: CovariateCheck, data: WindowedData, part: Part) -> Iterator[CovariateAnomaly]:
    covariate = check.covariate
    yield from check.in_period(data.split.steps(part))
    if covariate.known_ahead and covariate.issues and len(cutoffs := _sampled_cutoffs(data, part)):
        too_old = check.issue_ages(_sampled_rows(covariate), cutoffs, data.span, data.timing.delay_steps) > 0
        if too_old.mean() > 1 - ENOUGH:
            problem = f"has no recent issue for {_percent(too_old.mean())} of the forecasts"
            yield CovariateAnomaly(
                "age", check.matters, problem, Message("Give {data.covariates} all issues.")
            )


def _sampled_cutoffs(data: WindowedData, part: Part) -> np.ndarray:
    schedule = data.timing.within(data.split.steps(part))
    return data.thin(schedule, MOST_ORIGINS).cutoffs


def _sampled_rows(covariate: Covariate) -> np.ndarray:
    return np.arange(0, len(covariate.values), -(-len(covariate.values) // MOST_ROWS))


def _percent(share: float) -> str:
    """Round, but never to all or nothing."""
    return f"{np.clip(share, 0.01, 0.99) if 0 < share < 1 else share:.0%}"
