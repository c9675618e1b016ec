"""The setting `meters`: a table with a row per meter."""

import re
import sys
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import ProxyMeter
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.detection import read_list
from metercast.datamodules.readers.formats.header_row import Row
from metercast.datamodules.readers.formulas import unescape_formulas
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.side_files.amounts import filled_cell, read_amounts
from metercast.datamodules.readers.table import Source

GROUP = "group gruppe groupe grupo gruppo groep grupp ryhma grupa"
LATITUDE = "lat latitude latitud latitudine breitengrad breedtegraad"
LONGITUDE = "lon lng longitude longitud longitudine langengrad lengtegraad"
LEAST_ANNUAL_KWH = 100
"""No customer is planned with less, so an annual 52,000 or 3.500 has a thousands mark."""


@dataclass(frozen=True)
class Meters:
    stations: Mapping[str, str] = field(default_factory=dict)
    """Each meter's weather station."""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Each group's meters, whether or not the data have them."""
    likes: Mapping[str, ProxyMeter] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)
    """The load that a meter or a group should not exceed."""
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The latitude and longitude of each meter that has them, and no station."""
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class MeterTable:
    """The table's rows below its header."""

    source: Source
    header: Row
    rows: list[Row]

    @classmethod
    def read(cls, path: str, conventions: Conventions) -> "MeterTable":
        source, rows = read_list(path, "data.meters", conventions)
        has_one_column = all(len(row.cells) == 1 for row in rows)
        filled = (at for at, row in enumerate(rows) if len(row.filled) > 1 or has_one_column)
        first = next(filled, len(rows) - 1)
        named = (at for at in range(first, min(first + 3, len(rows))) if _names_columns(rows[at].cells))
        header, *rows = rows[next(named, first) :]
        return cls(source, header, rows)

    def columns_for(self, *words: str) -> list[int]:
        return [at for at, name in enumerate(self.header.cells) if headers.mentions(name, *words)]

    def names(self, column: int) -> list[str]:
        return list(unescape_formulas([row.cell(column) for row in self.rows]))

    @property
    def station_column(self) -> list[int]:
        return self.columns_for(vocabulary.STATION, "weather")[-1:]

    @property
    def coordinate_columns(self) -> list[int]:
        """The columns of the latitude and the longitude, if there are both."""
        short = [at for at, name in enumerate(self.header.cells) if headers.is_just(name, "long")]
        columns = self.columns_for(LATITUDE)[:1] + (self.columns_for(LONGITUDE) + short)[:1]
        return columns if len(set(columns)) == 2 else []

    def coordinates(self) -> list[tuple[float, float] | None]:
        """Return each row's latitude and longitude. A row that names a station takes its weather there."""
        columns, stations = self.coordinate_columns, self.station_column
        return [
            (self._degrees(row, columns[0], 90), self._degrees(row, columns[1], 180))
            if any(filled_cell(row, at) for at in columns) and not any(map(row.cell, stations))
            else None
            for row in self.rows
        ]

    def _degrees(self, row: Row, column: int, most: int) -> float:
        text = row.cell(column).lstrip("'").replace(",", ".").replace("\N{MINUS SIGN}", "-").rstrip("°")
        if not re.fullmatch(r"[-+]?\d+(\.\d*)?", text) or abs(float(text)) > most:
            problem = f"is no {self.header.cells[column]} from -{most} to {most}. Write it like 45.76."
            raise self.source.refusal(row.line, row.cell(column), problem)
        return float(text)


def read_meters(
    path: str,
    conventions: Conventions,
    series: tuple[str, ...],
    trained: Collection[str] = (),
    with_coordinates: bool = True,
) -> Meters:
    """Read the table for these `series`. A new customer may be like a meter that a model was `trained` on."""
    table = MeterTable.read(path, conventions)
    like, annual, limit = (table.columns_for(word)[:1] for word in ("like", "annual", "limit"))
    groups = [at for at in table.columns_for(GROUP) if at not in table.station_column + like + limit]
    used = table.station_column + groups + like + limit + table.coordinate_columns
    meters = _meter_names(table, series, used + annual)
    members = _groups(table, meters, groups)
    known = {*series, *trained, *meters, *members}
    limits = read_amounts(table.source, table.rows, limit[0]) if limit else []
    places = table.coordinates() if with_coordinates else []
    notes = list(table.source.notes)
    if not used:
        unused = "has no column named station, group, like, limit or latitude, so it is not used."
        notes.append(Note("meters_table_unused", f"{table.source.name} {unused}"))
    return Meters(
        stations=_stations(table, meters),
        groups=members,
        likes=_likes(table, meters, like[0], annual, known) if like else {},
        limits=_limits(meters, limits, [table.names(at) for at in groups]),
        coordinates={meter: place for meter, place in zip(meters, places, strict=False) if meter and place},
        notes=tuple(notes),
    )


def _meter_names(table: MeterTable, series: tuple[str, ...], others: list[int]) -> list[str]:
    """Return the column that has most of the data's meters."""
    width, meters = max(len(row.cells) for row in (table.header, *table.rows)), set(series)
    matches = {at: len(meters & set(table.names(at))) for at in range(width) if at not in others}
    named = table.columns_for(vocabulary.SERIES)
    column = max(matches, key=lambda at: (matches[at], at in named), default=0)
    has_likes = bool(table.columns_for("like"))
    if not matches.get(column) and not (has_likes and matches and any(table.names(column))):
        raise InputError(
            f"{table.source.path} lists none of the meters ({list_names(series, 5)}). It needs a header such "
            "as meter,group,station and a row per meter."
        )
    own = {name: name for name in series}  # So that a million rows' texts can be freed.
    return [own.get(name, name) for name in table.names(column)]


def _stations(table: MeterTable, meters: list[str]) -> dict[str, str]:
    stations: dict[str, str] = {}
    for column in table.station_column:
        for row, meter in zip(table.rows, meters, strict=True):
            station = sys.intern(row.cell(column))
            if station and stations.setdefault(meter, station) != station:
                problem = "has a different station further up. Give it one."
                raise table.source.refusal(row.line, meter, problem)
    return stations


def _groups(table: MeterTable, meters: list[str], columns: list[int]) -> dict[str, tuple[str, ...]]:
    members: dict[str, dict[str, None]] = defaultdict(dict)
    for column in columns:
        groups = table.names(column)
        # Feeder 1 is not substation 1.
        prefix = f"{table.header.cells[column]} " if members.keys() & set(groups) else ""
        for meter, group in zip(meters, groups, strict=True):
            if meter and group:
                members[prefix + group][meter] = None
    return {group: tuple(names) for group, names in members.items()}


def _likes(
    table: MeterTable, meters: list[str], like: int, annual: list[int], known: set[str]
) -> dict[str, ProxyMeter]:
    listed = zip(table.rows, meters, table.names(like), strict=True)
    new = [(row, meter, other) for row, meter, other in listed if meter and other]
    for row, _, other in new:
        if other not in known:
            raise table.source.refusal(row.line, other, f"is no meter and no group. {suggest(other, known)}")
    rows = [row for row, _, _ in new]
    energies = read_amounts(table.source, rows, annual[0], LEAST_ANNUAL_KWH) if annual else [None] * len(new)
    return {meter: ProxyMeter(other, kwh) for (_, meter, other), kwh in zip(new, energies, strict=True)}


def _limits(meters: list[str], limits: list[float | None], groups: list[list[str]]) -> dict[str, float]:
    """Return the limits by name. A row without a meter gives the limit of its group."""
    owners = (next(filter(None, names), "") for names in zip(meters, *groups, strict=True))
    return {owner: limit for owner, limit in zip(owners, limits, strict=False) if owner and limit is not None}


def _names_columns(cells: Sequence[str]) -> bool:
    """Tell the header from a row of headings above it."""
    words = (GROUP, vocabulary.STATION, LATITUDE, "weather like limit")
    return any(headers.mentions(cell, *words) for cell in cells)
