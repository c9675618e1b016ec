"""The --data.* settings. Each field carries its help and its traits, and nothing else lists their names."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, replace
from enum import Flag, auto
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from metercast.datamodules.addresses import Label, is_address, is_database, without_secrets
from metercast.datamodules.errors import Conflict, InputError, suggest
from metercast.datamodules.lengths import Length, check_length, count_steps
from metercast.datamodules.limits import check_nesting, check_whole_numbers
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.parsing import NULLS, list_entries, parse_value
from metercast.strategies.grouping import Strategy

if TYPE_CHECKING:
    import pandas as pd

    from metercast.datamodules.history import History

DEMO = "demo"
NO_CACHE = "off"
MOST_FOLDS, MOST_DAYS_AHEAD = 10_000, 90
Fault = Literal["flat_lines", "spikes", "leading_zeros", "zeros", "dead", "stuck"]


class Trait(Flag):
    COMMON = auto()  # The short --help of `fit` lists it.
    DAILY = auto()  # The short --help of every command lists it.
    PLACE = auto()  # It names a file, a folder or a table, which may differ between machines.
    SIDE_FILE = auto()  # It names files beside the load, of which a checkpoint keeps a copy.
    AFTER_CACHE = auto()  # It is applied to the cached readings, so it needs no cache of its own.
    READINGS = auto()  # It changes the readings that are scored.
    WINDOWS = auto()  # It changes the windows that are scored, and a comparison names it.
    SHAPE = auto()  # The networks are built for it, so even fine-tuning cannot change it.
    FIXED = auto()  # The weights are learned for it, so only fine-tuning can change it.
    TIMING = auto()  # Quantiles are calibrated for it.
    LAYOUT = auto()  # It describes one file, so fine-tuning on another drops it.
    EXTENT = auto()  # It follows from one file's period or size, so any other file drops it.
    ONE_RUN = auto()  # Fine-tuning does not inherit it.
    NAMES = auto()  # It may name meters, columns or a place, so W&B does not get it unasked.
    TABLE = auto()  # It says what to read in the load's database, so a file drops it.
    STORED = auto()  # Configs and checkpoints hold it, but it is no flag.


COMMON, DAILY, PLACE, SIDE_FILE = Trait.COMMON, Trait.DAILY, Trait.PLACE, Trait.SIDE_FILE
AFTER_CACHE, READINGS, WINDOWS = Trait.AFTER_CACHE, Trait.READINGS, Trait.WINDOWS
SHAPE, FIXED, TIMING = Trait.SHAPE, Trait.FIXED, Trait.TIMING
LAYOUT, EXTENT, ONE_RUN, NAMES = Trait.LAYOUT, Trait.EXTENT, Trait.ONE_RUN, Trait.NAMES


class Frame(Label):
    """A DataFrame in the place of a path. Its text is the name that messages give it."""

    cells: "pd.DataFrame"
    kind = "DataFrame"

    @classmethod
    def of(cls, cells: "pd.DataFrame", name: str, kind: str = "DataFrame") -> Self:
        frame = cls(name)
        frame.cells, frame.kind = cells, kind
        return frame


def setting(purpose: str, *traits: Trait, default: Any = None) -> Any:
    return field(default_factory=lambda: copy.copy(default), metadata={"help": purpose, "traits": traits})


@dataclass(frozen=True)
class SourceSettings:
    """What to read, and how."""

    path: str | None = setting(
        "The load: a file, folder, glob, s3:// address, database URL, or demo.", DAILY, PLACE, READINGS
    )
    table: str | None = setting("The table or view in that database.", Trait.TABLE, PLACE, READINGS)
    query: str | None = setting("A SELECT statement in place of the table.", Trait.TABLE, PLACE, READINGS)
    plan: str | None = setting(
        "A read plan that `inspect --save_plan` wrote. Other flags override it.", PLACE, READINGS, LAYOUT
    )
    series: list[str] | None = setting(
        "The meters to use, such as [a,b].", NAMES, DAILY, AFTER_CACHE, WINDOWS, LAYOUT
    )
    exclude: list[str] | None = setting("Meters to leave out.", NAMES, AFTER_CACHE, WINDOWS, LAYOUT)
    start: str | None = setting("Leave out the readings before this time.", AFTER_CACHE, WINDOWS, EXTENT)
    end: str | None = setting("Leave out the readings from this time on.", AFTER_CACHE, WINDOWS, EXTENT)
    time_column: str | None = setting("The column with the timestamps.", NAMES, READINGS, LAYOUT)
    series_column: str | None = setting("The column that names each row's meter.", NAMES, READINGS, LAYOUT)
    load_columns: list[str] | None = setting(
        "The columns that hold load, by name or by position from 1.", NAMES, READINGS, LAYOUT
    )
    where: list[str] | None = setting(
        "Keep the rows that match, such as [Type=Electricity] or [Status!=Estimated].",
        NAMES,
        READINGS,
        LAYOUT,
    )
    channels: list[str] | None = setting(
        "The channels or columns that add up to one meter; a leading - subtracts, as in [E1,-B1]. "
        "Consumption by default.",
        NAMES,
        READINGS,
        LAYOUT,
    )
    cumulative: bool | None = setting(
        "Whether the values are running totals, whose differences are the load. Recognised by default.",
        READINGS,
        LAYOUT,
    )
    encoding: str | None = setting("Of a text file, such as cp1250. Recognised by default.", READINGS, LAYOUT)
    date_order: Literal["dmy", "mdy", "ymd"] | None = setting("Where the dates do not show it.", READINGS)
    first_timestamp: str | None = setting(
        "The true time of the first row, for a file with invented times or none.", READINGS, LAYOUT
    )
    mask: list[Fault] | None = setting(
        "Further kinds of readings to treat as gaps, beyond those that screening masks.", AFTER_CACHE, WINDOWS
    )
    screen: bool = setting(
        "false takes all readings and weather at face value.", AFTER_CACHE, WINDOWS, default=True
    )
    decimal: Literal["point", "comma"] | None = setting("The decimal mark, where it is in doubt.", READINGS)
    unit: str | None = setting("Such as kW or kWh. From the header by default.", DAILY, WINDOWS)
    resolution: str | None = setting(
        "Resample to this step, such as 1h: power is averaged and energy is summed.", AFTER_CACHE, WINDOWS
    )
    stamps: Literal["start", "end"] | None = setting(
        "Which end of its interval a timestamp marks. From the file by default, else the start.", READINGS
    )
    timezone: str | None = setting("The consumers' zone, such as Europe/London.", DAILY, READINGS)
    file_timezone: str | None = setting("The stamps' zone, where it differs, such as UTC+10.", READINGS)
    location: str | None = setting(
        "A place, such as 'Lyon, FR' or 45.76,4.84. It gives the zone, the country and the weather, which is "
        "fetched from Open-Meteo.",
        NAMES,
        DAILY,
    )
    country: str | None = setting(
        "The holiday calendar, such as US or AU-NSW, or none. By default the location's or the zone's.",
        COMMON,
        AFTER_CACHE,
    )
    holidays: str | None = setting("A file with further holidays or closures.", PLACE, SIDE_FILE)
    meters: str | None = setting(
        "A table of the meters' groups, stations and likes.", DAILY, PLACE, SIDE_FILE, READINGS
    )
    covariates: list[str] | None = setting(
        "Further files, such as weather. They add to a checkpoint's.", DAILY, PLACE, SIDE_FILE
    )
    covariate_timezone: str | None = setting(
        "The zone of the stamps in covariate files, such as UTC.", AFTER_CACHE
    )
    past_covariates: list[str] | None = setting("Columns that are known only up to the origin.", NAMES)
    future_covariates: list[str] | None = setting("Columns of the load's file that are known ahead.", NAMES)
    cache: str | None = setting(
        "A folder to convert the load to, from where it is memory-mapped, or off. By default only sources "
        "of 256 MB or more are converted, to the user's cache folder.",
        PLACE,
        AFTER_CACHE,
        EXTENT,
    )
    inherited: frozenset[str] = frozenset()
    """The side files that only a checkpoint names. They may be gone, as it has a copy. This is no flag."""
    is_forecast: bool = False
    """Whether the source holds a forecast of load, as that of `compare --against` does. This is no flag."""
    earlier_plan: Mapping[str, Any] | None = None
    """The plain ReadPlan that a checkpoint or an archive kept. This is no flag."""
    history: "History | None" = None
    """The part of the past that is needed, if not all of it. This is no flag."""

    @property
    def files(self) -> list[str]:
        paths = (self.path, self.plan, *(self.covariates or ()), self.holidays, self.meters)
        return [path for path in paths if path and path != DEMO and not is_in_memory(path)]

    @property
    def named_covariates(self) -> list[str]:
        return [*(self.future_covariates or ()), *(self.past_covariates or ())]

    @property
    def is_by_day(self) -> bool:
        """Whether the load is wanted in steps of a day."""
        return bool(re.fullmatch(r"1?d|24h|1440m(in)?", (self.resolution or "").lower().replace(" ", "")))

    def with_absolute_paths(self) -> Self:
        """Return settings that find their files from any folder."""

        def change(path: Any) -> Any:
            if isinstance(path, list):
                return [change(entry) for entry in path]
            return path if path in (None, DEMO, NO_CACHE) or isinstance(path, Frame) else absolute(path)

        paths = {*settings_with(PLACE)} - {*settings_with(Trait.TABLE)}
        return replace(self, **{name: change(getattr(self, name)) for name in paths})


@dataclass(frozen=True)
class DataSettings(SourceSettings):
    """The data, and the windows that are cut from them."""

    strategy: Strategy = setting(
        "Which meters share a model: global, local, clustered or multivariate.",
        COMMON,
        FIXED,
        default="global",
    )
    lookback: Length | None = setting(
        "The history to read: steps, or a duration such as 14d. Chosen from the data.", COMMON, SHAPE
    )
    horizon: Length | None = setting(
        "What to forecast: steps, or 36h, 7d, 3mo, 1y. One day by default.", DAILY, SHAPE, WINDOWS
    )
    split: list[float | str] = setting(
        "Three fractions, or the two dates where validation and test start.",
        COMMON,
        WINDOWS,
        LAYOUT,
        default=[0.7, 0.1, 0.2],
    )
    stride: int | None = setting(
        "Steps between scored origins: 1, up to 10^8 points.", COMMON, WINDOWS, ONE_RUN
    )
    lookback_within_part: bool = setting(
        "Score only windows whose lookback lies in their own part too.", WINDOWS, default=False
    )
    calendar_features: Literal[9, 11] = setting("Which calendar of Hertel et al. to use.", SHAPE, default=11)
    calendar_version: int = setting(
        "The rules for days off that the model learned.", FIXED, Trait.STORED, default=3
    )
    batch_size: int | None = setting("Windows per step and model. Chosen by the model by default.", ONE_RUN)
    validation_windows: int | None = setting(
        "While training, check each model on about this many validation windows, evenly spread, or on all "
        "with null. The final scores always use all.",
        default=20_000,
    )
    clusters: int | None = setting("The number of clusters. Chosen from the load shapes by default.")
    scaler: Literal["meter", "pooled"] = setting(
        "Standardise each meter by itself, or all by their pooled mean and deviation.", FIXED, default="meter"
    )
    folds: int | None = setting("Hold each of this many shares of the meters out in turn.", WINDOWS, ONE_RUN)
    fold: int | None = setting("Run only this one of the folds, from 1.", READINGS, ONE_RUN)
    training_days: int | None = setting("Train on at most this many days, the last of the part.", ONE_RUN)
    issue_time: str | None = setting(
        "Forecast the next day at this local time, such as 10:00.", DAILY, WINDOWS, TIMING
    )
    days_ahead: int = setting(
        "With an issue time, the local days that each forecast covers.", COMMON, WINDOWS, TIMING, default=1
    )
    delay: str | None = setting("How late readings arrive, such as 10h.", DAILY, READINGS, TIMING)

    def __post_init__(self) -> None:
        if self.folds is not None and not 2 <= self.folds <= MOST_FOLDS:
            problem = "{data.folds} must be 2 or more, and at most {most:,}, not {folds}."
            raise InputError(Message(problem, most=MOST_FOLDS, folds=self.folds))
        if self.fold is not None and not 1 <= self.fold <= (self.folds or 0):
            raise InputError(
                Message("{data.fold} must be from 1 to {data.folds}, as in {data.folds:5} {data.fold:1}.")
            )
        for name in SETTINGS:
            if type(value := getattr(self, name)) is int:
                check_whole_numbers(value, Setting(f"data.{name}"))
                if value < 1:
                    raise InputError(Message.of(Setting(f"data.{name}"), f" must be 1 or more, not {value}."))
        for name in ("lookback", "horizon"):
            check_length(name, getattr(self, name))
        if self.days_ahead > 1 and not self.issue_time:
            raise InputError(
                Message("{data.days_ahead} needs {data.issue_time}. Without one, use {data.horizon}.")
            )
        if self.days_ahead > MOST_DAYS_AHEAD:
            raise InputError(Message("{data.days_ahead} must be at most {most}.", most=MOST_DAYS_AHEAD))
        if self.folds and self.strategy in ("local", "multivariate"):
            problem = "A {strategy} model cannot forecast the meters that {data.folds} holds out. "
            raise Conflict(
                Message(problem + "Use {data.strategy:global} or clustered.", strategy=self.strategy)
            )

    @property
    def window(self) -> tuple[int, int]:
        """The steps of the lookback and of the horizon, once they are chosen and counted."""
        assert isinstance(self.lookback, int)
        assert isinstance(self.horizon, int)
        return self.lookback, self.horizon

    def horizon_steps(self, steps_per_day: int) -> int:
        """Return the horizon in steps, which is one day unless it is given."""
        return count_steps("horizon", self.horizon or steps_per_day, steps_per_day)

    def lookback_steps(self, steps_per_day: int) -> int:
        """Return the lookback in steps, or 0 if it is still to be chosen."""
        return count_steps("lookback", self.lookback or 0, steps_per_day)

    def updated(self, given: Mapping[str, object]) -> Self:
        """Return these settings under the given ones, which may be text. A name that ends in + appends."""
        changes: dict[str, Any] = {}
        names_a_table = any(given.get(name) for name in settings_with(Trait.TABLE))
        if names_a_table or ((path := given.get("path")) and (not is_database(path) or "#" in str(path))):
            changes = dict.fromkeys(settings_with(Trait.TABLE))
        for key, value in given.items():
            name = key.removesuffix("+")
            value = convert_setting(name, value)
            earlier = changes.get(name, getattr(self, name))
            changes[name] = earlier + value if key != name and isinstance(earlier, list) else value
        return replace(self, **changes)

    def to_plain(self) -> dict[str, Any]:
        """Return the values that a config stores. A DataFrame that was never saved has no path."""

        def plain(value: object) -> object:
            if isinstance(value, list):
                return [plain(entry) for entry in value if not is_in_memory(entry)]
            return None if is_in_memory(value) else str(value) if isinstance(value, Frame) else value

        return {name: plain(getattr(self, name)) for name in SETTINGS}


SETTINGS: dict[str, Field[Any]] = {entry.name: entry for entry in fields(DataSettings) if entry.metadata}


@cache
def settings_with(traits: Trait | None = None, kind: type[SourceSettings] = DataSettings) -> Sequence[str]:
    """Return the names of the settings that have any of these traits, or of all."""
    known = {entry.name: entry.metadata["traits"] for entry in fields(kind) if entry.metadata}
    return [name for name in known if not traits or any(trait in traits for trait in known[name])]


def absolute(path: str) -> str:
    if sqlite := re.fullmatch(r"(sqlite[\w+]*:///)(?!file:)([^?#]+)(.*)", path, re.DOTALL):
        return sqlite[1] + absolute(sqlite[2]) + sqlite[3]
    if is_address(path):
        return path
    return str(Path(path).expanduser().resolve())


def is_in_memory(path: object) -> bool:
    """Tell a DataFrame that has no file from a path, and from one that `fit` has saved."""
    return isinstance(path, Frame) and not Path(path).is_absolute()


def convert_setting(name: str, value: Any) -> Any:
    """Return a flag's text, a YAML value or a Python argument in the type of the setting `name`."""
    key = f"data.{name}"
    if name not in SETTINGS:
        advice = suggest(name, (known for known in SETTINGS if known not in settings_with(Trait.STORED)))
        raise InputError(
            Message("There is no setting {setting}. {advice}", setting=Setting(key), advice=advice)
        )
    check_nesting(value, Setting(key))
    hint = SETTINGS[name].type
    if name == "location" and isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    elif name in ("split", "mask") and value is not None and str(value) not in NULLS:
        is_bare = isinstance(value, str) and not value.startswith("[")
        value = [str(entry) for entry in (value.split(",") if is_bare else list_entries(key, value))]
    elif name == "covariates" and isinstance(value, str) and value not in NULLS:
        value = list_entries(key, value)
    elif hasattr(value, "dtype") and not hasattr(value, "__len__"):
        value = str(value)  # jsonargparse takes none of NumPy's scalars.
    return parse_value(key, hint, public(value) if name in settings_with(PLACE) else value)


def public(value: Any) -> Any:
    """Return a setting's value without the secrets of any address in it."""
    if isinstance(value, list | tuple) and any(map(is_address, value)):
        return [public(entry) for entry in value]
    return without_secrets(value) if is_address(value) else value
