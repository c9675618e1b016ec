"""What a trained model expects of the data that are read for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from metercast.datamodules.covariates.copies import SideFileCopy
from metercast.datamodules.covariates.matching import Expected
from metercast.datamodules.panel.panel import Panel


@dataclass(frozen=True)
class TrainingSchema:
    """What a trained model has seen, and so expects of the data that are read for it."""

    series: frozenset[str] = frozenset()
    resolution: pd.Timedelta | None = None
    covariates: Mapping[str, Expected] | None = None
    unit: str | None = None
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    copy: SideFileCopy = field(default=SideFileCopy(), repr=False)
    is_covered: Callable[[Panel], bool] = field(default=lambda _: False, repr=False)
    """Whether a Panel's covariates have every value that the model is about to read."""
    recall: Callable[[Panel], Panel] = field(default=lambda panel: panel, repr=False)
    """Fills gaps in a Panel's covariates with what earlier forecasts saw."""
