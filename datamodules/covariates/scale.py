"""What a model knows of a covariate from its training."""

from dataclasses import dataclass, replace

import numpy as np

from metercast.datamodules.covariates.stats import CovariateStats
from metercast.datamodules.panel.panel import Covariate, take_steps
from metercast.datamodules.panel.quantities import Measure, likely_degrees
from metercast.datamodules.panel.scaling import Scaler
from metercast.datamodules.panel.timegrid import TimeGrid


@dataclass(frozen=True)
class CovariateScale:
    name: str
    known_ahead: bool
    per_series: bool
    scaler: Scaler
    measure: Measure
    stats: CovariateStats | None
    """None for a covariate that was empty."""

    @classmethod
    def fit(cls, covariate: Covariate, steps: range, grid: TimeGrid) -> "CovariateScale":
        scaler = Scaler.fit(take_steps(covariate.values, steps.start, steps.stop))
        stats = CovariateStats.fit(covariate, steps, grid)
        measure = replace(covariate.measure, unit=covariate.degrees or covariate.measure.unit)
        return cls(covariate.name, covariate.known_ahead, covariate.per_series, scaler, measure, stats)

    @property
    def is_ignored(self) -> bool:
        """Whether it was constant or empty, so that the networks see nothing of it."""
        return bool(np.isnan(self.scaler.deviation).all())

    @property
    def degrees(self) -> str | None:
        """The unit that the training's values suggest, should they be temperatures."""
        if self.is_ignored:
            return None
        return likely_degrees(float(np.nanmean(self.scaler.mean)), float(np.nanmean(self.scaler.deviation)))

    def after(self, source: "CovariateScale") -> "CovariateScale":
        """Return the scale for fine-tuning. The weights know a shared covariate in the source's scale."""
        stats = self.stats.after(source.stats) if self.stats else source.stats
        scaler = self.scaler if source.per_series else source.scaler
        return replace(self, scaler=scaler, measure=source.measure, stats=stats)
