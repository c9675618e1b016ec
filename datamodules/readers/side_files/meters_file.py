"""--data.meters: a table with a row per meter."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.panel.panel import ProxyMeter
from metercast.datamodules.readers.columns import headers, vocabulary
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.detection import read_list
from metercast.datamodules.readers.formulas import unescape_formula

GROUP = "group gruppe groupe grupo gruppo groep grupp ryhma grupa"
PLAIN_NUMBER = re.compile(r"(?![1-9]\d{0,2}\.\d{3}$)\d{1,12}(\.\d+)?")
"""Neither 3,500 nor 3.500, which are a thousand times apart from one country to the next."""


@dataclass(frozen=True)
class Meters:
    stations: Mapping[str, str] = field(default_factory=dict)
    """Each meter's weather station."""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Each group's meters, whether or not the data have them."""
    likes: Mapping[str, ProxyMeter] = field(default_factory=dict)


def read_meters(
    path: str,
    conventions: Conventions,
    series: tuple[str, ...],
    repairs: list[str],
    trained: Collection[str] = (),
) -> Meters:
    source, rows = read_list(path, "--data.meters", conventions)
    repairs += source.notes
    meters = set(series)
    width = max(len(row.cells) for row in rows)
    first = next(at for at, row in enumerate(rows) if len(row.filled) > 1 or width == 1 or row is rows[-1])
    named_at = (at for at, row in enumerate(rows[: first + 3]) if at >= first and _names_columns(row.cells))
    header, *rows = rows[next(named_at, first) :]

    def columns_for(*words: str) -> list[int]:
        return [at for at, name in enumerate(header.cells) if headers.mentions(name, *words)]

    stations = columns_for(vocabulary.STATION, "weather")[-1:]
    like, annual = columns_for("like")[:1], columns_for("annual")[:1]
    groups = [at for at in columns_for(GROUP) if at not in stations + like]
    names = [[unescape_formula(row.cell(at)) for row in rows] for at in range(width)]
    others = stations + groups + like + annual
    matches = {at: len(meters & set(names[at])) for at in range(width) if at not in others}
    named = columns_for(vocabulary.SERIES)
    column = max(matches, key=lambda at: (matches[at], at in named), default=0)
    if not matches.get(column) and not (like and matches and any(names[column])):
        raise InputError(
            f"{source.path} lists none of the meters ({list_names(series, 5)}). It needs a header such as "
            "meter,group,station and a row per meter."
        )
    if not (stations or groups or like):
        repairs.append(f"{source.name} has no column named station, group or like, so it is not used.")
    found: dict[str, str] = {}
    for row, meter in zip(rows, names[column], strict=True) if stations else ():
        station = row.cell(stations[0])
        if station and found.setdefault(meter, station) != station:
            raise source.refusal(row.line, meter, "has a different station further up. Give it one.")
    members: dict[str, dict[str, None]] = defaultdict(dict)
    for at in groups:
        # Feeder 1 is not substation 1.
        prefix = f"{header.cells[at]} " if members.keys() & set(names[at]) else ""
        for meter, group in zip(names[column], names[at], strict=True):
            if meter and group:
                members[prefix + group][meter] = None
    likes, known = {}, {*meters, *trained, *names[column], *members}
    for row, meter, other in zip(rows, names[column], names[like[0]], strict=True) if like else ():
        if meter and other:
            if other not in known:
                raise source.refusal(row.line, other, f"is no meter and no group. {suggest(other, known)}")
            kwh = row.cell(annual[0]) if annual else ""
            if kwh and not PLAIN_NUMBER.fullmatch(kwh):
                raise source.refusal(row.line, kwh, "is no plain number of kWh. Write it like 3500.")
            likes[meter] = ProxyMeter(other, float(kwh) if kwh else None)
    return Meters(found, {group: tuple(names) for group, names in members.items()}, likes)


def _names_columns(cells: Sequence[str]) -> bool:
    """Tell the header from a row of headings above it."""
    return any(headers.mentions(cell, GROUP, vocabulary.STATION, "weather like") for cell in cells)
