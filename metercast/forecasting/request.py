"""What is asked of the Predictor."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from metercast.config.options import Point
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.settings import DataSettings
from metercast.forecasting.what_if import Change
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata


@dataclass(frozen=True)
class ForecastRequest:
    """One forecast, as the command line, Python and the service all ask for it."""

    data: DataSettings
    """What to read. `Predictor.settings_for` puts a user's settings over those of the training."""
    when: ForecastTime = field(default_factory=ForecastTime)
    point: Point = "median"
    quantiles: Sequence[float] | None = None
    """The levels to forecast, if not the model's own."""
    what_if: Sequence[Change] = ()
    daily: bool = False
    monthly: bool = False
    """Whether to add each day's and each month's energy and peak."""
    limit: float | None = None
    """A power, whose chance of being exceeded is added."""
    archive: Archive | None = None
    """Earlier forecasts. The weather that they saw fills the gaps of the lookback."""
    adapt: bool = True
    """Whether the intervals follow the errors of the archive's forecasts."""
    as_issued: ForecastMetadata | None = None
    """A forecast of the archive to make again, with the weather that it saw."""
    across_ranks: bool = False
    """Whether every process of a distributed run makes this request, so that they divide the meters."""
