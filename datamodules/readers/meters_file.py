"""--data.meters: a table with a row per meter."""

from datamodules.errors import InputError, list_names
from datamodules.readers import headers, vocabulary
from datamodules.readers.formats import read_list


def read_stations(path: str, series: tuple[str, ...], repairs: list[str]) -> dict[str, str]:
    """Each meter's weather station, if the table has a column for it."""
    origin, rows = read_list(path, "--data.meters")
    meters = set(series)
    width = max(len(row.cells) for row in rows)
    header, *rows = rows[
        next(at for at, row in enumerate(rows) if len(row.filled) > 1 or width == 1 or row is rows[-1]) :
    ]
    stations = [
        at for at, name in enumerate(header.cells) if headers.mentions(name, vocabulary.STATION, "weather")
    ]
    matches = {
        at: len(meters & {row.cell(at) for row in rows}) for at in range(width) if at not in stations[-1:]
    }
    column = max(
        matches, key=lambda at: (matches[at], headers.mentions(header.cell(at), vocabulary.SERIES)), default=0
    )
    if not matches.get(column):
        raise InputError(
            f"{origin.path} lists none of the meters ({list_names(series, 5)}). It needs a header such as "
            "meter,station and a row per meter."
        )
    if not stations:
        repairs.append(f"{origin.name} has no column named station, so it gives no meter its weather.")
        return {}
    found: dict[str, str] = {}
    for row in rows:
        meter, station = row.cell(column), row.cell(stations[-1])
        if station and found.setdefault(meter, station) != station:
            raise origin.refusal(
                row.line, meter, "has a different station further up. Keep one row per meter."
            )
    return found
