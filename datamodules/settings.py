"""The --data.* settings."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

from datamodules.errors import InputError
from strategies.grouping import Strategy

DEMO = "demo"


@dataclass(frozen=True)
class SourceSettings:
    """What to read, and how.

    Args:
        path: A CSV or Parquet file of load, or demo for the built-in synthetic fleet.
        series: The meters to use, such as [a,b]. All by default.
        time_column: The column with the timestamps, where it is not recognised.
        series_column: The column that names each row's meter, where it is not recognised.
        load_columns: The columns that hold load, where they are not recognised.
        decimal: The decimal mark, where the numbers do not show it.
        unit: The unit of the load, such as kW or kWh. From the header by default.
        resolution: Resample to this step, such as 1h: power is averaged and energy is summed.
        stamps: Whether a timestamp marks the start or the end of its interval. The start by default.
        timezone: The zone that the consumers live in, such as Europe/London.
        file_timezone: The zone that the timestamps are written in, where it differs, such as UTC+10.
        country: The holiday calendar, such as US or AU-NSW.
        covariates: Further files, such as weather. Their columns are known over the horizon unless
            listed as past.
        past_covariates: Columns that are known up to the origin.
        future_covariates: Columns that are known over the horizon.
    """

    path: str | None = None
    series: list[str] | None = None
    time_column: str | None = None
    series_column: str | None = None
    load_columns: list[str] | None = None
    decimal: Literal["point", "comma"] | None = None
    unit: str | None = None
    resolution: str | None = None
    stamps: Literal["start", "end"] | None = None
    timezone: str | None = None
    file_timezone: str | None = None
    country: str | None = None
    covariates: list[str] | None = None
    past_covariates: list[str] | None = None
    future_covariates: list[str] | None = None

    @property
    def files(self) -> list[str]:
        return [path for path in (self.path, *(self.covariates or ())) if path and path != DEMO]

    def with_absolute_paths(self) -> Self:
        """So that a saved config finds its files from any folder."""
        path = self.path if self.path in (None, DEMO) else str(Path(str(self.path)).resolve())
        covariates = self.covariates and [str(Path(file).resolve()) for file in self.covariates]
        return replace(self, path=path, covariates=covariates)

    @property
    def named_covariates(self) -> list[str]:
        return [*(self.future_covariates or ()), *(self.past_covariates or ())]


@dataclass(frozen=True)
class DataSettings(SourceSettings):
    """The data, and the windows that are cut from them.

    Args:
        strategy: One model for all meters (global), one per meter (local), or one that sees all
            meters at once (multivariate).
        lookback: Steps of history that a forecast reads. Chosen from the data by default.
        horizon: Steps to forecast. One day by default.
        split: Three fractions for training, validation and test, or the two dates where validation
            and test start.
        stride: Steps between scored origins. 1 by default, and more above 10^8 test points.
        lookback_within_part: Score only windows whose lookback lies in their own part too.
        calendar_features: The nine calendar features of Hertel et al., or their eleven.
        batch_size: Windows per training step and model. Chosen by the model by default.
        validation_windows: While training, check each model on about this many validation windows,
            evenly spread, or on all with null. The final scores always use all.
    """

    strategy: Strategy = "global"
    lookback: int | None = None
    horizon: int | None = None
    split: list[float | str] = field(default_factory=lambda: [0.7, 0.1, 0.2])
    stride: int | None = None
    lookback_within_part: bool = False
    calendar_features: Literal[9, 11] = 11
    batch_size: int | None = None
    validation_windows: int | None = 20_000

    @property
    def window(self) -> tuple[int, int]:
        """The lookback and the horizon, once they are chosen."""
        assert self.lookback is not None
        assert self.horizon is not None
        return self.lookback, self.horizon

    def __post_init__(self) -> None:
        for name in ("lookback", "horizon", "stride", "batch_size", "validation_windows"):
            value = getattr(self, name)
            if value is not None and value < 1:
                raise InputError(f"--data.{name} must be 1 or more, not {value}.")
