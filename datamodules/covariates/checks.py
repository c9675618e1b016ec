"""What a trained model's covariates are held against, also where an older checkpoint does not say."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from metercast.datamodules.covariates.scale import CovariateScale
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.quantities import DEGREES, air_limits
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.preparation.splits import checkpoint_step
from metercast.datamodules.readers.columns import headers, vocabulary
from metercast.datamodules.screening.climate import MONTHS, CovariateStats
from metercast.datamodules.screening.weather import (
    CovariateAnomaly,
    CovariateWindow,
    range_doubts,
    temperature_doubts,
)

CONTEXT_DAYS = 14
"""The days whose mean tells another unit from a warm or cold spell."""
DEVIATIONS_OF_A_RANGE = 3


@dataclass(frozen=True)
class CovariateCheck:
    """A covariate of the data, and what the training knew of it."""

    covariate: Covariate
    grid: TimeGrid
    climate: CovariateStats
    degrees: str | None
    """The training's unit, if these are temperatures of the air."""
    means: np.ndarray
    """Each row's mean in training."""
    matters: np.ndarray
    """Whether the networks have learned anything from each row."""

    def doubts(self, values: np.ndarray, first_step: int, read: int) -> Iterator[CovariateAnomaly]:
        """Judge [rows, steps] from the position `read` on. A row gets only the first doubt about it."""
        stretch, open_rows = (
            CovariateWindow(values, first_step, read, self.grid, self.climate),
            self.matters.copy(),
        )
        if self.degrees:
            found = temperature_doubts(stretch, self.degrees, self.means - self.means.mean())
        else:
            found = range_doubts(stretch, bool(self.covariate.measure.quantity))
        for doubt in found:
            if (rows := doubt.rows & open_rows).any():
                open_rows &= ~rows
                yield replace(doubt, rows=rows)


def covariate_norms(panel: Panel, preparation: Preparation) -> Iterator[CovariateCheck]:
    """Yield those of the covariates that the networks do not ignore."""
    scaled = preparation.scaled_covariates(panel)
    for scale, (covariate, scaler) in zip(preparation.covariates, scaled, strict=True):
        if scale.is_ignored:
            continue
        climate = scale.climate or _from_copy(scale, panel, preparation) or _from_scaler(scale)
        matters = ~np.isnan(scaler.deviation)
        if scale.per_series and (never := np.isnan(scale.scaler.mean)).any():
            # A meter that was trained without the covariate, and still has none, is as it was validated.
            rows = np.flatnonzero(np.isin(panel.series, np.array(preparation.series)[never]))
            trained = np.isin(np.array(panel.series)[rows], preparation.trained_series)
            matters[rows] &= ~(trained & np.isnan(covariate.values[rows]).all(axis=1))
        degrees = _degrees(covariate, scale, climate)
        yield CovariateCheck(covariate, panel.grid, climate, degrees, scaler.mean, matters)


def _degrees(covariate: Covariate, scale: CovariateScale, climate: CovariateStats) -> str | None:
    quantity, unit = covariate.measure.quantity, covariate.measure.unit
    says_otherwise = headers.mentions(scale.name, vocabulary.NOT_LOAD, vocabulary.DERIVED)
    if quantity != "temperature" and (quantity or says_otherwise or not climate.is_like_air):
        return None
    if unit in DEGREES and air_limits(unit)[0] < climate.mean < air_limits(unit)[1]:
        return unit
    return scale.degrees


def _from_copy(scale: CovariateScale, panel: Panel, preparation: Preparation) -> CovariateStats | None:
    copy = preparation.side_files
    for covariate, _ in copy.covariates:
        if covariate.name == scale.name:
            first = checkpoint_step(copy.start, panel)
            grid = replace(panel.grid, start=panel.grid.start + first * panel.grid.resolution)
            stop = max(0, checkpoint_step(preparation.validation_start, panel) - first)
            # A copy that was cut short is not the training's range.
            if preparation.start and first <= checkpoint_step(preparation.start, panel):
                return CovariateStats.fit(covariate, range(stop), grid)
    return None


def _from_scaler(scale: CovariateScale) -> CovariateStats:
    # At least 1, as a rare flag has hardly any deviation.
    mean, reach = scale.scaler.mean, np.maximum(DEVIATIONS_OF_A_RANGE * scale.scaler.deviation, 1)
    low, high = float(np.nanmin(mean - reach)), float(np.nanmax(mean + reach))
    return CovariateStats(low, float(np.nanmean(mean)), high, np.full((3, MONTHS), np.nan))
