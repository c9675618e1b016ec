"""What a trained model expects of the data that are read for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from metercast.datamodules.covariates.copies import SideFileCopy
from metercast.datamodules.covariates.matching import Expected


@dataclass(frozen=True)
class TrainingSchema:
    """The meters, step, unit and covariates that a model was trained on. The default expects nothing."""

    series: frozenset[str] = frozenset()
    resolution: pd.Timedelta | None = None
    covariates: Mapping[str, Expected] | None = None
    unit: str | None = None
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    copy: SideFileCopy = field(default=SideFileCopy(), repr=False)
