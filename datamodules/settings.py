"""The --data.* settings."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

from datamodules.errors import Conflict, InputError
from strategies.grouping import Strategy

DEMO = "demo"
NO_CACHE = "off"


def absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


@dataclass(frozen=True)
class SourceSettings:
    """What to read, and how.

    Args:
        path: A file, a folder or a glob with the load, or demo for the built-in synthetic fleet.
        series: The meters to use, such as [a,b]. All by default.
        exclude: Meters to leave out.
        start: Leave out the readings before this time.
        end: Leave out the readings from this time on.
        time_column: The column with the timestamps, where it is not recognised.
        series_column: The column that names each row's meter, where it is not recognised.
        load_columns: The columns that hold load, where they are not recognised.
        channels: The channels to add up as a meter's load, such as [E1,E2]. Consumption by default.
        date_order: The order of day, month and year, where the dates do not show it.
        first_timestamp: The true time of the first row, for a file with invented times or none.
        mask: Readings to treat as gaps: any of flat_lines, spikes, leading_zeros and zeros.
        decimal: The decimal mark, where the numbers do not show it.
        unit: The unit of the load, such as kW or kWh. From the header by default.
        resolution: Resample to this step, such as 1h: power is averaged and energy is summed.
        stamps: Whether a timestamp marks the start or the end of its interval. From the file by
            default, else the start.
        timezone: The zone that the consumers live in, such as Europe/London.
        file_timezone: The zone that the timestamps are written in, where it differs, such as UTC+10.
        country: The holiday calendar, such as US or AU-NSW.
        holidays: A file with further holidays or closures, as dates or ranges of dates.
        meters: A table with a row per meter, which names its group and its weather station.
        covariates: Further files, such as weather. Their columns are known over the horizon unless
            listed as past. With a checkpoint they add to its files.
        past_covariates: Columns that are known up to the origin.
        future_covariates: Columns that are known over the horizon.
        cache: A folder to convert the load to, from where it is memory-mapped, or off. By default only
            sources of 256 MB or more are converted, to ~/.cache/metercast.
    """

    path: str | None = None
    series: list[str] | None = None
    exclude: list[str] | None = None
    start: str | None = None
    end: str | None = None
    time_column: str | None = None
    series_column: str | None = None
    load_columns: list[str] | None = None
    channels: list[str] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    first_timestamp: str | None = None
    mask: list[Literal["flat_lines", "spikes", "leading_zeros", "zeros"]] | None = None
    decimal: Literal["point", "comma"] | None = None
    unit: str | None = None
    resolution: str | None = None
    stamps: Literal["start", "end"] | None = None
    timezone: str | None = None
    file_timezone: str | None = None
    country: str | None = None
    holidays: str | None = None
    meters: str | None = None
    covariates: list[str] | None = None
    past_covariates: list[str] | None = None
    future_covariates: list[str] | None = None
    cache: str | None = None

    @property
    def files(self) -> list[str]:
        paths = (self.path, *(self.covariates or ()), self.holidays, self.meters)
        return [path for path in paths if path and path != DEMO]

    def with_absolute_paths(self) -> Self:
        """So that a saved config finds its files from any folder."""
        return replace(
            self,
            path=self.path if self.path in (None, DEMO) else absolute(str(self.path)),
            covariates=self.covariates and [absolute(path) for path in self.covariates],
            holidays=self.holidays and absolute(self.holidays),
            meters=self.meters and absolute(self.meters),
            cache=self.cache if self.cache in (None, NO_CACHE) else absolute(str(self.cache)),
        )

    @property
    def named_covariates(self) -> list[str]:
        return [*(self.future_covariates or ()), *(self.past_covariates or ())]


@dataclass(frozen=True)
class DataSettings(SourceSettings):
    """The data, and the windows that are cut from them.

    Args:
        strategy: One model for all meters (global), one per meter (local), one that sees all
            meters at once (multivariate), or one per group of similar meters (clustered).
        clusters: The number of those groups. Chosen from the load shapes by default.
        scaler: Standardise each meter by itself, or all by their pooled mean and deviation.
        folds: Cross-validate over meters: hold each of this many shares out of training in turn.
        fold: Run only this one of the folds, from 1.
        training_days: Train on at most this many days, the last of the training part.
        augment_scale: Multiply each training window by a random factor, whose logarithm has this deviation.
        augment_noise: Add noise of this deviation to each standardised training lookback.
        augment_mix: Blend each training window with up to this share of another meter's.
        lookback: Steps of history that a forecast reads. Chosen from the data by default.
        horizon: Steps to forecast. One day by default.
        issue_time: Make one forecast a day at this local time, such as 10:00, for all of the next day.
        delay: How late readings arrive, such as 10h. They are withheld for that long.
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
    clusters: int | None = None
    scaler: Literal["meter", "pooled"] = "meter"
    folds: int | None = None
    fold: int | None = None
    training_days: int | None = None
    augment_scale: float = 0.0
    augment_noise: float = 0.0
    augment_mix: float = 0.0
    issue_time: str | None = None
    delay: str | None = None

    @property
    def window(self) -> tuple[int, int]:
        """The lookback and the horizon, once they are chosen."""
        assert self.lookback is not None
        assert self.horizon is not None
        return self.lookback, self.horizon

    def __post_init__(self) -> None:
        for name in (
            "lookback",
            "horizon",
            "stride",
            "batch_size",
            "validation_windows",
            "clusters",
            "training_days",
        ):
            value = getattr(self, name)
            if value is not None and value < 1:
                raise InputError(f"--data.{name} must be 1 or more, not {value}.")
        for name in ("augment_scale", "augment_noise", "augment_mix"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"--data.{name} must be from 0 to 1.")
        if self.folds is not None and self.folds < 2:
            raise InputError(f"--data.folds must be 2 or more, not {self.folds}.")
        if self.fold is not None and not 1 <= self.fold <= (self.folds or 0):
            raise InputError(
                "--data.fold must be from 1 to --data.folds, as in --data.folds 5 --data.fold 1."
            )
        if self.folds and self.strategy in ("local", "multivariate"):
            raise Conflict(
                f"A {self.strategy} model cannot forecast the meters that --data.folds holds out. Use "
                "--data.strategy global or clustered."
            )
