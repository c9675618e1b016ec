"""Why the covariates put a forecast in doubt: they are missing, too old, or unlike the training's."""

from collections.abc import Iterable, Iterator

import numpy as np

from metercast.datamodules.covariates.checks import CONTEXT_DAYS, CovariateCheck, covariate_norms
from metercast.datamodules.errors import list_names
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.panel.timegrid import HOUR
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.screening.weather import CovariateAnomaly
from metercast.datamodules.windows.windowed import WindowedData

MOST_LACKING = 0.25
"""The share of a lookback's or a horizon's values for which the day before may stand in."""
MOST_ISSUE_INTERVALS = 1.5
"""The greatest age of the newest issue, in usual times between issues. A day is always allowed."""


def covariate_findings(data: WindowedData) -> list[Finding]:
    """Return what is wrong with the covariates that the forecast `data.wanted` reads."""
    norms = covariate_norms(data.panel, data.preparation)
    doubts = ((norm.covariate.name, doubt) for norm in norms for doubt in _forecast_doubts(norm, data))
    findings, every = [], np.arange(len(data.panel.series))
    for rows, reason in describe_doubts(doubts):
        if rows.all():
            findings.append(Finding(every, "suspect", reason))
        elif data.preparation.grouping.as_channels:
            whose = list_names(np.array(data.panel.series)[rows], 5)
            reason += f" It is that of {whose}, which a multivariate model reads for all."
            findings.append(Finding(every, "suspect", reason))
        else:
            findings.append(Finding(every[rows], "suspect", reason))
    return findings


def describe_doubts(doubts: Iterable[tuple[str, CovariateAnomaly]]) -> Iterator[tuple[np.ndarray, str]]:
    """Yield the rows and a sentence for each kind of doubt, however many covariates share it."""
    alike: dict[tuple[str, bytes], tuple[CovariateAnomaly, dict[str, None]]] = {}
    for name, doubt in doubts:
        alike.setdefault((doubt.kind, doubt.rows.tobytes()), (doubt, {}))[1][name] = None
    for doubt, (first, *others) in alike.values():
        likewise = f" Likewise {list_names(others, 12)}." if others else ""
        yield doubt.rows, f"The covariate {first} {doubt.problem}.{likewise} {doubt.remedy}"


def issue_ages(norm: CovariateCheck, data: WindowedData, rows: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Return [forecasts, rows]: the age in hours of the newest issue where that is too old, and else 0."""
    day, delay = norm.grid.steps_per_day, data.timing.delay_steps
    series = np.broadcast_to(rows, (len(cutoffs), len(rows)))
    ages = cutoffs[:, None] + delay - norm.covariate.newest_issue(series, cutoffs, data.span, delay)
    limit = max(day, MOST_ISSUE_INTERVALS * (norm.climate.issue_interval or day))
    return np.where(ages > limit, ages, 0) * (norm.grid.resolution / HOUR)


def _forecast_doubts(norm: CovariateCheck, data: WindowedData) -> Iterator[CovariateAnomaly]:
    covariate, day, wanted = norm.covariate, norm.grid.steps_per_day, data.wanted
    cutoff = int(wanted.cutoffs[0])
    # Before the first reading the load is missing too, which has a status of its own.
    read = min(data.spec.steps(data.lookback, has_covariates=True)[1], data.lookback, cutoff)
    first = max(0, cutoff - max(read, CONTEXT_DAYS * day))
    values = take_steps(covariate.values, first, cutoff)
    remedy = "Give --data.covariates the recent days too, not only the forecast."
    yield from _lack(norm, values[:, -read:], cutoff - read, "lookback", remedy, latest=day)
    if covariate.known_ahead:
        steps = int(wanted.origins[0] + wanted.lengths[0]) - cutoff
        ahead = covariate.over_horizon(cutoff, steps, data.timing.delay_steps)
        remedy = "Give --data.covariates a forecast from the last reading to the horizon's end."
        yield from _lack(norm, ahead, cutoff, "horizon", remedy, latest=steps)
        values = np.hstack([values, ahead])
    if covariate.known_ahead and covariate.issues:
        ages = issue_ages(norm, data, np.arange(len(values)), wanted.cutoffs)[0] * norm.matters
        if ages.any():
            problem = f"was last issued at least {ages[ages > 0].min():,.0f} hours before this forecast"
            yield CovariateAnomaly("age", ages > 0, problem, "Give --data.covariates a newer issue.")
    yield from norm.doubts(values, first, cutoff - first - read)


def _lack(
    norm: CovariateCheck, values: np.ndarray, first: int, where: str, remedy: str, latest: int
) -> Iterator[CovariateAnomaly]:
    """Doubt the rows that lack too much of these steps, or of the `latest` of them, which count most."""
    missing, usual = np.isnan(values), norm.climate.usual_lack
    share = np.maximum(missing.mean(axis=1), missing[:, -latest:].mean(axis=1))
    rows = norm.matters & (share > usual + (1 - usual) * MOST_LACKING)
    if rows.any():
        steps, counts = first + np.flatnonzero(missing[rows].any(axis=0)), missing[rows].sum(axis=1)
        amount = f"{'at least ' if np.ptp(counts) else ''}{counts.min():,} of the {values.shape[1]:,} steps"
        period = f"from {norm.grid.label(steps[0])} to {norm.grid.label(steps[-1])}"
        yield CovariateAnomaly(
            where, rows, f"is missing at {amount} of the {where} that the model reads, {period}", remedy
        )
