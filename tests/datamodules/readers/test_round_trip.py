"""Random panels, written in random dialects, read back the same."""

import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

NAMES = ["007", "12", "Hall, west", "Zähler 3", "b-1", "N.Y.C.", "x y"]
DATES = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%-d.%-m.%y",
    "%-m/%-d/%y",
    "%Y/%m/%d",
    "%d-%b-%Y",
    "%b %d, %Y",
]
CLOCKS = ["%H:%M", "%H:%M:%S", "%-H:%M", "%-I:%M %p", "%H:%M:%S.000"]
ZONES = {
    None: "2021-06-12",
    "Europe/Berlin": "2021-10-30",
    "America/Chicago": "2021-03-12",
    "Australia/Sydney": "2022-10-01",
}
WORDS = [
    ("Date", "Time", "Meter", "Load"),
    ("Datum", "Uhrzeit", "Zähler", "Verbrauch"),
    ("Fecha", "Hora", "Contador", "Consumo"),
    ("ds", "time", "unique_id", "y"),
]


def random_panel(draw, zone):
    step = draw.choice(["5min", "15min", "30min", "1h"])
    times = pd.date_range(ZONES[zone], periods=pd.Timedelta("3D") // pd.Timedelta(step), freq=step, tz=zone)
    names = draw.sample(NAMES, draw.randint(1, 3))
    numbers = np.random.default_rng(draw.randrange(2**32))
    load = numbers.normal(1, 1, (len(times), len(names))) * draw.choice([1, 100, 5000])
    load[1:-1][numbers.random(load[1:-1].shape) < 0.1] = np.nan
    return pd.DataFrame(load.round(2), times, names)


def time_cells(draw, times, words):
    """The header, the cells, the flags that they need, and whether the rows may be shuffled."""
    date, clock, flags = draw.choice(DATES), draw.choice(CLOCKS), {"timezone": times.tz and str(times.tz)}
    forms = ["joined", "apart", "interval", "ends", "numbered"] + ["offset", "abbreviation", "utc"] * bool(
        times.tz
    )
    form, ends = draw.choice(forms), times + times.freq
    if form == "numbered":
        numbers = pd.Series(times.date).groupby(times.date).cumcount() + 1
        return [words[0], "Period"], [times.strftime(date), numbers.astype(str)], flags, True
    columns = {
        "joined": [times.strftime(f"{date} {clock}")],
        "apart": [times.strftime(date), times.strftime(clock)],
        "interval": [times.strftime(f"{date} {clock} - ") + ends.strftime(f"{date} {clock}")],
        "ends": [ends.strftime(f"{date} {clock}")],
        "offset": [times.strftime("%FT%T%z")],
        "abbreviation": [times.strftime(f"{date} {clock} %Z")],
        "utc": [(times.tz_convert("UTC") if times.tz else times).strftime(f"{date} {clock}")],
    }[form]
    flags |= {"ends": {"stamps": "end"}, "utc": {"file_timezone": "UTC"}}.get(form, {})
    return (
        list(words[: len(columns)]),
        columns,
        flags,
        not times.tz or form in ("offset", "abbreviation", "utc"),
    )


def write(draw, frame):
    words, separator = draw.choice(WORDS), draw.choice(",;\t|")
    missing, marks = (
        draw.choice(["", "NA", "null", "-", "#N/A"]),
        draw.choice([".", ".,", ",", ",.", ", ", ".'"]),
    )

    def number(value):
        return missing if np.isnan(value) else f"{value:_.2f}".replace(".", marks[0]).replace("_", marks[1:])

    header, columns, flags, may_shuffle = time_cells(draw, frame.index, words)
    header = [draw.choice([str, str.upper, str.lower])(name) for name in header]
    stamps = list(zip(*columns, strict=True))
    if draw.random() < 0.5:
        header += list(frame)
        rows = [
            [*stamp, *map(number, values)] for stamp, values in zip(stamps, frame.to_numpy(), strict=True)
        ]
    else:
        header = [words[2], *header, words[3]]
        rows = [
            [name, *stamp, number(value)]
            for name in frame
            for stamp, value in zip(stamps, frame[name], strict=True)
        ]
    if may_shuffle and draw.random() < 0.5:
        draw.shuffle(rows)
    elif draw.random() < 0.3:
        rows.reverse()
    rows.insert(draw.randrange(len(rows)), [""] * draw.choice([0, len(header)]))
    titles = draw.choice(
        [[], [["Meter report"], []], [["From", "2021-01-01"], ["To", "2021-02-01"], ["Account", "12"]]]
    )
    footer = draw.choice([[], [[], ["Total", "123"]], [["End of report"]]])
    text = io.StringIO()
    quoting, ending = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), draw.choice(["\n", "\r\n"])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(
        [*titles, header, *rows, *footer]
    )
    content = text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(content) if draw.random() < 0.2 else content, flags


@pytest.mark.parametrize("seed", range(150))
def test_a_random_panel_in_a_random_dialect(read, seed):
    draw = random.Random(seed)
    frame = random_panel(draw, draw.choice(list(ZONES)))
    content, flags = write(draw, frame)
    panel = read(content, **flags)
    assert sorted(panel.series) == sorted(frame)
    assert (panel.grid.label(0), panel.grid.resolution) == (frame.index[0].isoformat(), frame.index.freq)
    np.testing.assert_array_equal(panel.load, frame[list(panel.series)].to_numpy(np.float32).T)
