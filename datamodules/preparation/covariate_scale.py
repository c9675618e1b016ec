"""What a model knows of a covariate from its training."""

from dataclasses import dataclass

from datamodules.panel.panel import Covariate, take_steps
from datamodules.preparation.scaling import Scaler


@dataclass(frozen=True)
class CovariateScale:
    name: str
    known_ahead: bool
    per_series: bool
    scaler: Scaler

    @classmethod
    def fit(cls, covariate: Covariate, steps: range) -> "CovariateScale":
        scaler = Scaler.fit(take_steps(covariate.values, steps.start, steps.stop))
        return cls(covariate.name, covariate.known_ahead, covariate.per_series, scaler)
