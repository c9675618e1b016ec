"""The ReadPlan: how a source is read, as plain data that can be printed, edited and stored."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, Self, get_args, get_origin

import yaml

from metercast.datamodules.buckets import as_path
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import parse_resolution, parse_timezone
from metercast.datamodules.readers.conventions import DateOrder, Decimal, Side
from metercast.datamodules.readers.parsing.day_rows import find_day_columns
from metercast.datamodules.settings import absolute

FORMAT_VERSION = 1
PLAN_SUFFIXES = (".yaml", ".yml")
STANDARD_TIME = "standard"
"""As a `file_timezone`, it stands for the consumers' zone without summer time."""

TimeRole = Literal[
    "time", "year", "month", "day", "clock", "zone", "interval", "subinterval", "minute", "summer_flag",
    "end", "length", "issued", "other_time", "day_column",
]  # fmt: skip
KeyRole = Literal["meter", "channel", "unit"]
ValueRole = Literal["load", "covariate", "status", "empty", "unused"]
Role = Literal[TimeRole, KeyRole, ValueRole, "open"]
"""What a column holds. The role of an `open` column is left to sniffing."""
TIME_ROLES, KEY_ROLES, VALUE_ROLES = map(get_args, (TimeRole, KeyRole, ValueRole))


@dataclass(frozen=True)
class TablePlan:
    """How to read the tables with one header. Sniffing fills in what is None."""

    portal: str | None = None
    files: list[str] | None = None
    """The files that it is for, where files with the same header are read differently."""
    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Decimal | None = None
    columns: dict[str, Role] = field(default_factory=dict)
    where: list[str] | None = None
    fill_down: bool | None = None
    """Whether an empty cell in a column of meters repeats the name above it."""

    date_order: DateOrder | None = None
    swapped_dates: bool | None = None
    """Whether day and month are swapped in days 1 to 12, as a spreadsheet may leave them."""
    closing_midnight: bool | None = None
    """Whether a day's rows end with 00:00 of the same date, which stands for 24:00."""
    first_timestamp: str | None = None
    stamps: Side | None = None
    file_timezone: str | None = None
    timezone: str | None = None
    states: bool | None = None
    """Whether rows come at any time, and each value holds until the next."""
    step: str | None = None
    """The length of an interval, where the stamps do not show it."""

    channels: list[str] | None = None
    """The columns, or the labels in the channel column, that add up to a meter. A leading - subtracts."""
    covariate_channels: list[str] | None = None
    unused_channels: list[str] | None = None
    alternating: list[str] | None = None
    """The channels of which only one at a time has a value. A gap in any other is a gap in the sum."""
    gaps: list[str] | None = None
    """The statuses that mark a value as no reading, such as `Status=invalid`."""
    cumulative: bool | list[str] | None = None
    """Whether the values are running totals, or the names of those that are."""
    daily_restart: bool | None = None
    """Whether the running totals start again from zero each day."""
    file_unit: str | None = None
    unit: str | None = None
    """The user's word for the unit. It converts nothing."""
    measure: Literal["energy", "power"] | None = None
    """What the values are, where no unit says so."""
    covariate_units: dict[str, str] | None = None

    @cached_property
    def _by_role(self) -> dict[str, list[str]]:
        by_role: dict[str, list[str]] = {}
        for name, role in self.columns.items():
            by_role.setdefault(role, []).append(name)
        return by_role

    def having(self, *roles: str) -> list[str]:
        """Return the columns with these roles."""
        return [name for role in roles for name in self._by_role.get(role, ())]

    def column(self, role: Role) -> str | None:
        return next(iter(self._by_role.get(role, ())), None)

    def assigning(self, role: Role, names: Iterable[str | None]) -> Self:
        return replace(self, columns=self.columns | dict.fromkeys(filter(None, names), role))

    @property
    def signs(self) -> dict[str, int]:
        return {name.removeprefix("-"): -1 if name.startswith("-") else 1 for name in self.channels or ()}

    @property
    def names_the_load(self) -> bool:
        """Whether the load is chosen. A table with a row per day has it in its day columns."""
        return bool(
            self.having("load")
            or self.channels
            or (self.column("day_column") and not self.having("open", "channel"))
        )

    @property
    def is_fleet(self) -> bool:
        """Whether each column of load is a meter, so that columns may come and go."""
        return not self.channels and not self.column("meter") and len(self.having("load")) > 1

    def to_plain(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class ReadPlan:
    """A TablePlan for each layout in the load and in the covariate files."""

    tables: tuple[TablePlan, ...] = ()
    covariates: tuple[TablePlan, ...] = ()
    meters: tuple[str, ...] = ()
    """Names that stay meters. A checkpoint from before there were plans knows only these."""

    def to_plain(self) -> dict[str, Any]:
        parts = {name: [plan.to_plain() for plan in getattr(self, name)] for name in ("tables", "covariates")}
        return {"format_version": FORMAT_VERSION} | {name: plans for name, plans in parts.items() if plans}

    def to_yaml(self) -> str:
        return yaml.safe_dump(self.to_plain(), sort_keys=False, allow_unicode=True)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any] | None) -> Self:
        """Rebuild a plan that metercast stored."""
        plain = plain or {}
        tables, covariates = (
            [TablePlan(**plan) for plan in plain.get(name, ())] for name in ("tables", "covariates")
        )
        return cls(tuple(tables), tuple(covariates), tuple(plain.get("meters", ())))

    @classmethod
    def of(cls, path: str | None) -> Self:
        """Return the plan that the setting names, which is empty if it names none."""
        return cls.from_file(path) if path else cls()

    @classmethod
    def from_file(cls, path: str) -> Self:
        file = as_path(absolute(path))
        if not file.is_file():
            raise InputError(Message("There is no file {path}. Check {data.plan}.", path=path))
        return cls.from_yaml(file.read_bytes(), path)

    @classmethod
    def from_yaml(cls, text: str | bytes, name: str) -> Self:
        """Read and check a plan that a person may have written."""
        try:
            plain = yaml.load(text, yaml.BaseLoader)  # It builds only text, so the column 007 stays 007.
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"The plan {name} is not valid YAML: {' '.join(str(error).split())}") from None
        if not isinstance(plain, dict) or "format_version" not in plain:
            raise InputError(
                Message(
                    "{name} is no read plan. {command.inspect} writes one with {option.save_plan}.", name=name
                )
            )
        if (version := plain.pop("format_version")) != str(FORMAT_VERSION):
            raise InputError(
                f"The plan {name} has format version {version!s:.20}, not {FORMAT_VERSION}. "
                "Upgrade metercast."
            )
        try:
            sections = _checked(
                plain, dict[Literal["tables", "covariates"], list[TablePlan]], "its top level"
            )
        except ValueError as error:
            raise InputError(f"In the plan {name}, {error}") from None
        return cls(**{section: tuple(plans) for section, plans in sections.items()})


def _checked(value: Any, kind: Any, name: str) -> Any:
    """Convert YAML's text to a field's type, or raise a ValueError that names the field."""
    origin, inner = get_origin(kind), get_args(kind)
    if type(None) in inner:
        is_null = value in ("", "null", "~")
        return None if is_null else _checked(value, inner[-2] if isinstance(value, list) else inner[0], name)
    if kind is TablePlan and isinstance(value, dict):
        kinds = {entry.name: entry.type for entry in fields(TablePlan)}
        if unknown := sorted(value.keys() - kinds):
            raise ValueError(f"there is no field '{unknown[0]}'. {suggest(unknown[0], kinds)}")
        return _consistent(
            TablePlan(**{key: _checked(entry, kinds[key], key) for key, entry in value.items()})
        )
    if origin is dict and isinstance(value, dict):
        return {_checked(key, inner[0], name): _checked(entry, inner[1], key) for key, entry in value.items()}
    if origin is list and isinstance(value, list):
        return [_checked(entry, inner[0], name) for entry in value]
    if kind is bool and isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    if isinstance(value, str) and (kind is str or (origin is Literal and value in inner)):
        return value
    wanted = {bool: "true or false", str: "text", list: "a list"}.get(origin or kind, "names with values")
    shown = f"'{value:.40}'" if isinstance(value, str) else "what it has"
    raise ValueError(f"{name} takes {list_names(inner) if origin is Literal else wanted}, not {shown}.")


def _consistent(plan: TablePlan) -> TablePlan:
    """Check that the fields go together, and spell the zones as usual."""
    if plan.having("year", "month", "day") and not all(map(plan.having, ("year", "month", "day"))):
        raise ValueError("a date in parts needs a year, a month and a day.")
    if plan.having("day_column") and not find_day_columns(plan.having("day_column")):
        raise ValueError("the day columns do not cover a day.")
    if not plan.column("channel") and plan.signs.keys() != {*plan.having("load")} and plan.channels:
        odd = min(plan.signs.keys() ^ {*plan.having("load")})
        raise ValueError(f"channels and the columns of load must be the same, but only one lists '{odd}'.")
    if plan.column("channel") and plan.having("load") and (not plan.channels or plan.having("load")[1:]):
        raise ValueError("a channel column needs a list of channels, and one column of load.")
    if plan.step:
        parse_resolution(plan.step)
    zones = {name: getattr(plan, name) for name in ("timezone", "file_timezone")}
    named = {
        name: zone
        for name, zone in zones.items()
        if zone and (name, zone) != ("file_timezone", STANDARD_TIME)
    }
    parsed: dict[str, Any] = {
        name: parse_timezone(zone, f"The plan's {name}") for name, zone in named.items()
    }
    return replace(plan, **parsed)
