"""Run the checks of `screening.weather` on the covariates that a model's forecast reads."""

from collections.abc import Iterator

import numpy as np

from metercast.datamodules.covariates.layers import CONFLICT
from metercast.datamodules.covariates.place.weather import UNAVAILABLE
from metercast.datamodules.covariates.temperature import degrees_of_air
from metercast.datamodules.errors import list_names
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.screening.weather.anomalies import describe_anomalies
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
    anomalies = (
        (check.covariate.name, anomaly)
        for check in checks
        for anomaly in check.in_forecast(steps)
        if anomaly.kind != "horizon" or data.spec.needs_horizon_covariates
    )
    every, kinds = np.arange(len(data.panel.series)), {UNAVAILABLE, *[CONFLICT] * data.settings.screen}
    findings = [Finding(every, "suspect", note.text) for note in data.panel.notes if note.kind in kinds]
    for rows, reason in describe_anomalies(anomalies):
        if rows.all():
            findings.append(Finding(every, "suspect", reason))
        elif data.preparation.grouping.as_channels:
            whose = list_names(np.array(data.panel.series)[rows], 5)
            reason += f" It is that of {whose}, which a multivariate model reads for all."
            findings.append(Finding(every, "suspect", reason))
        else:
            findings.append(Finding(every[rows], "suspect", reason))
    return findings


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
