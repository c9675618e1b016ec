"""--data.meters: a table with a row per meter."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from datamodules.errors import InputError, list_names
from datamodules.readers.columns import headers, vocabulary
from datamodules.readers.formats.detection import read_list
from datamodules.readers.formulas import unescape_formula

GROUP = "group gruppe groupe grupo gruppo groep grupp ryhma grupa"


@dataclass(frozen=True)
class Meters:
    stations: Mapping[str, str] = field(default_factory=dict)
    """Each meter's weather station."""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Each group's meters, whether or not the data have them."""


def read_meters(path: str, series: tuple[str, ...], repairs: list[str]) -> Meters:
    source, rows = read_list(path, "--data.meters")
    meters = set(series)
    width = max(len(row.cells) for row in rows)
    first = next(at for at, row in enumerate(rows) if len(row.filled) > 1 or width == 1 or row is rows[-1])
    header, *rows = rows[first:]

    def columns_for(*words: str) -> list[int]:
        return [at for at, name in enumerate(header.cells) if headers.mentions(name, *words)]

    stations = columns_for(vocabulary.STATION, "weather")[-1:]
    groups = [at for at in columns_for(GROUP) if at not in stations][:1]
    names = [[unescape_formula(row.cell(at)) for row in rows] for at in range(width)]
    matches = {at: len(meters & set(names[at])) for at in range(width) if at not in stations + groups}
    named = columns_for(vocabulary.SERIES)
    column = max(matches, key=lambda at: (matches[at], at in named), default=0)
    if not matches.get(column):
        raise InputError(
            f"{source.path} lists none of the meters ({list_names(series, 5)}). It needs a header such as "
            "meter,group,station and a row per meter."
        )
    if not stations and not groups:
        repairs.append(f"{source.name} has no column named station or group, so it is not used.")
    found: dict[str, str] = {}
    for row, meter in zip(rows, names[column], strict=True) if stations else ():
        station = row.cell(stations[0])
        if station and found.setdefault(meter, station) != station:
            raise source.refusal(row.line, meter, "has a different station further up. Give it one.")
    members: dict[str, dict[str, None]] = defaultdict(dict)
    for meter, group in zip(names[column], names[groups[0]], strict=True) if groups else ():
        if meter and group:
            members[group][meter] = None
    return Meters(found, {group: tuple(names) for group, names in members.items()})
