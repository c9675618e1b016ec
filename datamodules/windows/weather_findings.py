"""Run the checks of `screening.weather` on the covariates that a model's forecast reads."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from metercast.datamodules.covariates.layers import CONFLICT
from metercast.datamodules.covariates.place.weather import UNAVAILABLE
from metercast.datamodules.covariates.temperature import degrees_of_air
from metercast.datamodules.errors import list_names
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.screening.weather.anomalies import CovariateAnomaly, describe_anomalies
from metercast.datamodules.screening.weather.check import CovariateCheck, ForecastSteps
from metercast.datamodules.windows.windowed import WindowedData


def covariate_findings(data: WindowedData) -> list[Finding]:
    """Return what is wrong with the covariates that the forecast `data.wanted` reads.

    Without screening, only a failure of the weather service counts.
    """
    cutoff, origin = int(data.wanted.cutoffs[0]), int(data.wanted.origins[0])
    # Before the first reading the load is missing too, which has a status of its own.
    read = min(data.spec.steps(data.lookback, has_covariates=True)[1], data.lookback, cutoff)
    stop = origin + int(data.wanted.lengths[0])
    steps = ForecastSteps(cutoff - read, cutoff, origin, stop, data.timing.delay_steps)
    checks = covariate_checks(data.panel, data.preparation) if data.settings.screen else ()
    # Without a checkpoint, all that was fitted ends at the cutoff, and nothing was validated.
    is_zero_shot = data.split.validation_start == data.split.test_start == min(cutoff, data.panel.steps)
    anomalies = (
        (check.covariate.name, anomaly)
        for check in checks
        for anomaly in _meters_anomalies(check, steps, is_zero_shot)
        if anomaly.kind not in ("lookback", "horizon") or data.spec.needs_horizon_covariates
    )
    every, kinds = np.arange(len(data.panel.series)), {UNAVAILABLE, *[CONFLICT] * data.settings.screen}
    findings = [Finding(every, "suspect", note.text) for note in data.panel.notes if note.kind in kinds]
    for rows, reason in describe_anomalies(anomalies):
        if data.preparation.grouping.as_channels and len(rows) < len(every):
            whose = list_names(np.array(data.panel.series)[rows], 5)
            reason += f" It is that of {whose}, which a multivariate model reads for all."
            findings.append(Finding(every, "suspect", reason))
        else:
            findings.append(Finding(rows, "suspect", reason))
    return findings


def _meters_anomalies(
    check: CovariateCheck, steps: ForecastSteps, is_zero_shot: bool
) -> Iterator[CovariateAnomaly]:
    """Yield anomalies whose `rows` are the numbers of meters. No meter's values bear on another's."""
    every = np.arange(len(check.panel.series))
    if not check.covariate.per_series:
        courses: Iterable[tuple[np.ndarray, CovariateCheck]] = [(every, check)]
    elif is_zero_shot:
        # A meter without past values is forecast without the covariate, and a note says so.
        rows = np.flatnonzero(~np.isnan(check.covariate.values[:, : steps.cutoff]).all(axis=1))
        courses = ((meters, own.by_its_own_past(steps.cutoff)) for meters, own in check.by_course(rows))
    else:
        # All rows at once are quick to check, but the sentences must quote each meter's own values.
        flags = [anomaly.rows for anomaly in check.in_forecast(steps)]
        courses = check.by_course(np.flatnonzero(np.any(flags, axis=0)))
    for meters, own in courses:
        for anomaly in own.in_forecast(steps):
            yield replace(anomaly, rows=meters[np.broadcast_to(anomaly.rows, len(meters))])


def covariate_checks(panel: Panel, preparation: Preparation) -> Iterator[CovariateCheck]:
    """Yield a check for each covariate that the networks do not ignore."""
    scaled = preparation.scaled_covariates(panel)
    for scale, (covariate, scaler) in zip(preparation.covariates, scaled, strict=True):
        if scale.is_ignored or not scale.stats:
            continue
        matters = ~np.isnan(scaler.deviation)
        if scale.per_series and (never := np.isnan(scale.scaler.mean)).any():
            # A meter that was trained without the covariate, and still has none, is as it was validated.
            rows = np.flatnonzero(np.isin(panel.series, np.array(preparation.series)[never]))
            trained = np.isin(np.array(panel.series)[rows], preparation.trained_series)
            matters[rows] &= ~(trained & np.isnan(covariate.values[rows]).all(axis=1))
        yield CovariateCheck(covariate, panel, scale.stats, degrees_of_air(scale), scaler.mean, matters)
