"""Whether several files hold one meter's periods or several meters, and what those are called."""

import os
import re
from collections import Counter

import numpy as np

from datamodules.readers import headers
from datamodules.readers.dates import month_number
from datamodules.readers.load_file import LoadFile

PARTS = r"part|sheet|tabelle|feuil|hoja|foglio|blad|week|kw|month|chunk|copy|q(?=[1-4]\b)"
COUNTER = re.compile(rf"\s*\(\d+\)|(?<![a-z])(?:{PARTS})[-_ ]?\d+", re.IGNORECASE)
WORD = re.compile(r"[^\W\d_]{3,}")
DATE = re.compile(r"(?<!\d)(?:\d\d[-_.]){0,2}((?:19|20)\d\d)(?:[-_.]?\d\d){0,5}(?!\d)")


def name_series(files: list[LoadFile]) -> tuple[list[tuple[str, ...]], bool]:
    """The names of each file's series, and whether they were taken from the files' names.

    Columns such as "Load (kW)", or the same columns for the same times, leave the naming to the file.
    """
    names = [file.panel.series for file in files]
    uses = Counter(name for series in names for name in series)
    nameless = [
        at
        for at, file in enumerate(files)
        if file.meter_column is None
        and (
            all(uses[name] > 1 for name in names[at])
            or (len(names[at]) == 1 and headers.is_only_load(names[at][0]))
        )
    ]
    if len(nameless) < 2:
        return names, False
    chosen = [files[at] for at in nameless]
    labels = _without_common_folders(_without_periods(chosen))
    if len(set(labels)) == 1 and _disagree(chosen):
        labels = _without_common_folders([file.origin.label for file in chosen])
    by_file = len(set(labels)) > 1 and any(_overlap(*pair) > 0.05 for pair in _neighbours(chosen))
    first_single = next((names[at] for at in nameless if len(names[at]) == 1), ())
    for at, label in zip(nameless, labels, strict=True):
        if len(names[at]) == 1:
            names[at] = (label or files[at].origin.label,) if by_file else first_single
        elif by_file:
            names[at] = tuple(f"{label}/{name}" for name in names[at])
    return names, by_file


def _without_periods(files: list[LoadFile]) -> list[str]:
    """A meter may be called 2021, so a name that is all period counts as one only if its siblings do."""
    paths = [
        [re.sub(r"^\w+=", "", part) for part in file.origin.label.split("/")] for file in files
    ]  # meter=7
    rests = [[_without_period(part, file) for part in path] for path, file in zip(paths, files, strict=True)]
    naming = {level for rest in rests for level, part in enumerate(rest) if part}
    return [
        "/".join(part or path[level] for level, part in enumerate(rest) if level in naming)
        for path, rest in zip(paths, rests, strict=True)
    ]


def _without_period(name: str, file: LoadFile) -> str:
    """A number or a month is taken for the period only if the file's readings are from then."""
    panel = file.panel
    first, middle, last = panel.grid.clock(np.array([0, panel.steps // 2, panel.steps - 1]))
    name = DATE.sub(
        lambda date: "" if first.year - 1 <= int(date[1]) <= last.year + 1 else date[0], COUNTER.sub("", name)
    )
    if panel.steps <= 32 * panel.grid.steps_per_day:
        name = WORD.sub(
            lambda word: "" if month_number(headers.words(word[0])[0]) == middle.month else word[0], name
        )
    return name.strip(" _-.")


def _without_common_folders(labels: list[str]) -> list[str]:
    """a/load and b/load give a and b; so do fleet/a and fleet/b."""
    parts = [label.split("/") for label in labels]
    for _ in ("from the start", "from the end"):
        shared = min(len(os.path.commonprefix(parts)), min(map(len, parts)) - 1)  # noqa: RUF071
        parts = [each[shared:][::-1] for each in parts]
    return ["/".join(each) for each in parts]


def _neighbours(files: list[LoadFile]) -> list[tuple[LoadFile, LoadFile]]:
    """Each file with the earlier one that reaches furthest."""
    ordered = sorted(files, key=lambda file: file.panel.grid.start)
    pairs, furthest = [], ordered[0]
    for file in ordered[1:]:
        pairs.append((furthest, file))
        furthest = max(furthest, file, key=lambda each: each.panel.end)
    return pairs


def _overlap(earlier: LoadFile, later: LoadFile) -> float:
    """As a share of the shorter."""
    shared = min(earlier.panel.end, later.panel.end) - later.panel.grid.start
    return float(shared / min(each.panel.end - each.panel.grid.start for each in (earlier, later)))


def _disagree(files: list[LoadFile]) -> bool:
    """Whether files give mostly different readings for the same times, as different meters would."""
    for earlier, later in _neighbours(files):
        first, second = earlier.panel, later.panel
        if _overlap(earlier, later) > 0.5 and first.grid.resolution == second.grid.resolution:
            ours = first.load[0, (second.grid.start - first.grid.start) // first.grid.resolution :][
                : second.steps
            ]
            if np.mean(np.abs(ours - second.load[0, : len(ours)]) > 0) > 0.5:
                return True
    return False
