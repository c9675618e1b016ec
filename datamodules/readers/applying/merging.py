"""Several files, archive members or sheets as one Panel, whether they hold periods or different meters."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, islice
from urllib.parse import unquote

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.matching import match_covariates
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of
from metercast.datamodules.panel.timegrid import DAY, TimeGrid, describe_duration
from metercast.datamodules.panel.units import conversion_factor, is_energy
from metercast.datamodules.readers.applying.apply import LoadFile
from metercast.datamodules.readers.applying.gridding import MOST_CONFLICTS, check_grid_size
from metercast.datamodules.readers.applying.parts import LONGEST_DELAY
from metercast.datamodules.readers.applying.resampling import unit_question
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.dates import month_number

PARTS = r"part|sheet|tabelle|feuil|hoja|foglio|blad|week|kw|month|chunk|copy|q(?=[1-4]\b)"
COUNTER = re.compile(rf"\s*\(\d+\)|(?<![a-z])(?:{PARTS})[-_ ]?\d+", re.IGNORECASE)
WORD = re.compile(r"[^\W\d_]{3,}")
DATE = re.compile(r"(?<!\d)(?:\d\d[-_.]){0,2}((?:19|20)\d\d)(?:[-_.]?\d\d){0,5}(?!\d)")
PARTITION = re.compile(r"([^/=]+)=([^/]*)(?=/)")
MOST_ALIKE = 3


def name_series(files: list[LoadFile]) -> tuple[list[tuple[str, ...]], bool]:
    """Return the names of each file's series, and whether they were taken from the files' names.

    Columns such as "Load (kW)", or the same columns for the same times, leave the naming to the file.
    """
    names = [file.panel.series for file in files]
    uses = Counter(name for series in names for name in series)

    def is_generic(series: tuple[str, ...]) -> bool:
        is_just_load = len(series) == 1 and headers.is_only_load(series[0])
        return is_just_load or all(uses[name] > 1 for name in series)

    nameless = [
        at for at, file in enumerate(files) if not file.plan.column("meter") and is_generic(names[at])
    ]
    chosen = [files[at] for at in nameless]
    if any(partitions := _partition_names(chosen)):
        for at, label in zip(nameless, partitions, strict=True):
            names[at] = (
                tuple(f"{label}/{name}" for name in names[at]) if names[at][1:] else (label or names[at][0],)
            )
        return names, True
    if len(nameless) < 2:
        return names, False
    labels = _without_common_folders(_without_periods(chosen))
    if len(set(labels)) == 1 and _disagree(chosen):
        labels = _without_common_folders([file.source.label for file in chosen])
    labels = _by_top_folders(labels, chosen)
    by_file = len(set(labels)) > 1 and any(_overlap(*pair) > 0.05 for pair in _neighbours(chosen))
    first_single = next((names[at] for at in nameless if len(names[at]) == 1), ())
    for at, label in zip(nameless, labels, strict=True):
        if len(names[at]) == 1:
            names[at] = (label or files[at].source.label,) if by_file else first_single
        elif by_file:
            names[at] = tuple(f"{label}/{name}" for name in names[at])
    return names, by_file


def _by_top_folders(labels: list[str], files: list[LoadFile]) -> list[str]:
    """Cut the labels to the fewest folders within which no two files overlap, as in METER/2024/part-1a2b."""
    for depth in range(1, max(label.count("/") for label in labels) + 1):
        cut, groups = ["/".join(label.split("/")[:depth]) for label in labels], defaultdict(list)
        for label, file in zip(cut, files, strict=True):
            groups[label].append(file)
        if all(_overlap(*pair) <= 0.05 for group in groups.values() for pair in _neighbours(group)):
            return cut if len(groups) < len(set(labels)) else labels
    return labels


def _partition_names(files: list[LoadFile]) -> list[str]:
    """Return what folders such as meter=7/month=4 call each file's meter. A key of periods is no name."""
    folders = [dict(PARTITION.findall(file.source.path.replace(os.sep, "/"))) for file in files]

    def names_meters(key: str) -> bool:
        if headers.says_only(key, vocabulary.SERIES, vocabulary.IDENTIFIER):
            return True
        alike: dict[object, dict[str | None, LoadFile]] = {}
        for file, keys in zip(files, folders, strict=True):
            alike.setdefault(repr(keys | {key: None}), {})[keys.get(key)] = file
        return any(
            _overlap(*pair) > 0.5 for group in alike.values() for pair in _neighbours([*group.values()])
        )

    keys = list(filter(names_meters, dict.fromkeys(chain(*folders))))
    return ["/".join(unquote(own[key]) for key in keys if key in own) for own in folders]


def _without_periods(files: list[LoadFile]) -> list[str]:
    """Strip periods from labels. A meter may be called 2021, so such a name goes only if its siblings do."""
    paths = [file.source.label.split("/") for file in files]
    rests = [[_without_period(part, file) for part in path] for path, file in zip(paths, files, strict=True)]
    naming = {level for rest in rests for level, part in enumerate(rest) if part}
    return [
        "/".join(part or path[level] for level, part in enumerate(rest) if level in naming)
        for path, rest in zip(paths, rests, strict=True)
    ]


def _without_period(name: str, file: LoadFile) -> str:
    """Strip the period from a name. A number or a month is one only if the readings are from then."""
    panel = file.panel
    first, middle, last = panel.grid.clock(np.array([0, panel.steps // 2, panel.steps - 1]))
    name = COUNTER.sub("", name)
    name = DATE.sub(lambda date: "" if first.year - 1 <= int(date[1]) <= last.year + 1 else date[0], name)
    if panel.steps <= 32 * panel.grid.steps_per_day:
        name = WORD.sub(
            lambda word: "" if month_number(headers.words(word[0])[0]) == middle.month else word[0], name
        )
    return name.strip(" _-.")


def _without_common_folders(labels: list[str]) -> list[str]:
    """Strip the parts that all labels share: a/load and b/load give a and b, as do fleet/a and fleet/b."""
    parts = [label.split("/") for label in labels]
    for _ in ("from the start", "from the end"):
        shared = min(len(os.path.commonprefix(parts)), min(map(len, parts)) - 1)  # noqa: RUF071
        parts = [path[shared:][::-1] for path in parts]
    return ["/".join(path) for path in parts]


def _neighbours(files: list[LoadFile]) -> list[tuple[LoadFile, LoadFile]]:
    """Pair each file with the earlier one that reaches furthest."""
    ordered = sorted(files, key=lambda file: file.panel.grid.start)
    pairs, furthest = [], ordered[0]
    for file in ordered[1:]:
        pairs.append((furthest, file))
        furthest = max(furthest, file, key=lambda file: file.panel.end)
    return pairs


def _overlap(earlier: LoadFile, later: LoadFile) -> float:
    """Return the time that two files share, as a fraction of the shorter one."""
    shared = min(earlier.panel.end, later.panel.end) - later.panel.grid.start
    return float(shared / min(file.panel.end - file.panel.grid.start for file in (earlier, later)))


def _disagree(files: list[LoadFile]) -> bool:
    """Return whether files give mostly different readings for the same times, as different meters would."""
    for earlier, later in _neighbours(files):
        first, second = earlier.panel, later.panel
        if _overlap(earlier, later) > 0.5 and first.grid.resolution == second.grid.resolution:
            offset = (second.grid.start - first.grid.start) // first.grid.resolution
            shared = first.load[0, offset:][: second.steps]
            if np.mean(np.abs(shared - second.load[0, : len(shared)]) > 0) > 0.5:
                return True
    return False


def merge_files(
    files: list[LoadFile], path: str, on_disk: Callable[[int, int], np.ndarray] | None = None
) -> Panel:
    """Merge files on the finest grid, spreading longer intervals. Where they overlap, the later one wins.

    `on_disk` gives an empty load of so many series and steps.
    """
    names, by_file = name_series(files)
    if len(files) == 1:
        return replace(files[0].panel, series=names[0])
    series = tuple(dict.fromkeys(name for meters in names for name in meters))
    notes = [note for file in files for note in file.panel.notes]
    if by_file:
        notes.append(
            Note("named_by_file", f"Named the meters after their files or sheets: {list_names(series, 5)}.")
        )
    elif len(series) < sum(map(len, names)) and (joined := len({file.source.path for file in files})) > 1:
        notes.append(
            Note("files_joined", f"Joined {joined:,} files or sheets as periods of the same meters.")
        )
    grid, steps = _common_grid(files, notes)
    size = sum(file.panel.load.size for file in files)
    check_grid_size(path, len(series), grid, steps, size, bool(on_disk))
    unit = next((file.panel.unit for file in files if file.panel.unit), None)

    measures = {file.plan.measure for file in files}
    if (
        not unit
        and measures not in ({"energy"}, {"power"})
        and any(file.panel.grid.resolution > grid.resolution for file in files)
    ):
        raise unit_question()
    sums_up = is_energy(unit) if unit else measures == {"energy"}

    load = on_disk(len(series), steps) if on_disk else np.full((len(series), steps), np.nan, dtype=np.float32)
    conflicts: Counter[str] = Counter()
    doubled, position = 0, {name: row for row, name in enumerate(series)}
    for file, meters, lacking in zip(files, names, _lacking_channels(files, notes), strict=True):
        values = _in_unit(file, unit, notes)
        values = np.where(np.isin(meters, lacking)[:, None], np.nan, values) if lacking else values
        values = values / (file.panel.grid.resolution / grid.resolution) if sums_up else values
        targets = np.array([position[name] for name in meters])
        earlier, later = _lay_over(load, targets, values, file.panel.grid, grid)
        doubled += len(later)
        conflicts[file.source.path] += int((~np.isclose(earlier, later, rtol=1e-6, atol=0)).sum())
    if doubled:
        readings = sum(int(np.count_nonzero(~np.isnan(load[rows]))) for rows in row_chunks(*load.shape))
        notes += _overlap_notes(+conflicts, doubled, readings)
    covariates = _merge_covariates(files, names, series, grid, by_file, notes)
    sources = _summarise([Note("source", line) for file in files for line in file.panel.sources])
    stated = next((file.panel.stated_unit for file in files if file.panel.stated_unit), None)
    columns = tuple(dict.fromkeys(column for file in files for column in file.panel.columns))
    panel = Panel(load, series, grid, unit, covariates).noting(*_summarise(notes))
    return replace(panel, sources=tuple(map(str, sources)), stated_unit=stated, columns=columns)


def _lacking_channels(files: list[LoadFile], notes: list[Note]) -> list[list[str]]:
    """Return the meters in each file that lack a channel which they had shortly before, and may get later."""
    last_seen: dict[str, dict[str, pd.Timestamp]] = {}
    lacking: list[list[str]] = [[] for _ in files]
    for at, file in sorted(enumerate(files), key=lambda entry: entry[1].panel.grid.start):
        for meter, channels in file.channels.items():
            seen = last_seen.setdefault(meter, {})
            if any(
                name not in channels and file.panel.end - end <= LONGEST_DELAY for name, end in seen.items()
            ):
                lacking[at].append(meter)
                notes.append(
                    Note(
                        "channel_missing",
                        f"{file.source.name} lacks a channel of {meter}, so its sum is a gap.",
                    )
                )
            seen |= dict.fromkeys(channels, file.panel.end)
    return lacking


def _summarise(notes: list[Note]) -> list[Note]:
    """Keep a few notes of each kind, so that a thousand files do not say the same a thousand times."""
    kinds: dict[str, list[Note]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(note.kind, []).append(note)
    for alike in kinds.values():
        if len(alike) > MOST_ALIKE:
            last = replace(
                alike[MOST_ALIKE - 1],
                text=alike[MOST_ALIKE - 1].text + f" (And {len(alike) - MOST_ALIKE:,} more like it.)",
            )
            alike[MOST_ALIKE - 1 :] = [last]
    return [note for alike in kinds.values() for note in alike]


def _common_grid(files: list[LoadFile], notes: list[Note]) -> tuple[TimeGrid, int]:
    finest = min(files, key=lambda file: file.panel.grid.resolution)
    first = finest.panel.grid
    for file in files:
        grid, problem = file.panel.grid, Message()
        if grid.resolution % first.resolution or (grid.resolution == DAY) != (first.resolution == DAY):
            steps = f"{describe_duration(grid.resolution)} and {describe_duration(first.resolution)}"
            problem += f"have steps of {steps}. Read them separately."
        elif (grid.timezone is None) != (first.timezone is None):
            problem = Message("do not both name their zone. Add {data.timezone}.")
        elif (grid.start - first.start) % first.resolution:
            problem += "start their intervals at different minutes. Read them separately."
        if problem:
            raise InputError(f"{file.source.path} and {finest.source.path} " + problem)
    if len(zones := sorted({file.panel.grid.timezone or "" for file in files})) > 1:
        text = f"The files are in different zones ({list_names(zones, 4)}). The calendar uses {zones[0]}. "
        notes.append(Note("zone_assumed", text + Message("Add {data.timezone} to choose.")))
    start, end = min(file.panel.grid.start for file in files), max(file.panel.end for file in files)
    return TimeGrid(start, first.resolution, zones[0] or None), (end - start) // first.resolution


def _in_unit(file: LoadFile, unit: str | None, notes: list[Note]) -> np.ndarray:
    stated = file.panel.unit
    if stated is None or unit is None or stated == unit:
        if unit and not stated:
            notes.append(
                Note(
                    "unit_assumed",
                    f"{file.source.name} names no unit, and is taken to be in {unit} like the others.",
                )
            )
        return file.panel.load
    if (factor := conversion_factor(stated, unit)) is None:
        raise InputError(
            f"{file.source.path} is in {stated}, but earlier files are in {unit}. Convert it, or read it "
            "separately."
        )
    notes.append(Note("unit_converted", f"Converted {file.source.name} from {stated} to {unit}."))
    return file.panel.load * factor


def _lay_over(
    target: np.ndarray, rows: np.ndarray, values: np.ndarray, own_grid: TimeGrid, grid: TimeGrid
) -> tuple[np.ndarray, np.ndarray]:
    """Write values into the target. Return those that it had already, and what replaced them."""
    values = values.repeat(own_grid.resolution // grid.resolution, axis=1)
    first = (own_grid.start - grid.start) // grid.resolution
    span = slice(first, first + values.shape[1])
    earlier = target[rows, span]
    target[rows, span] = np.where(np.isnan(values), earlier, values)
    both = ~np.isnan(earlier) & ~np.isnan(values)
    return earlier[both], np.broadcast_to(values, earlier.shape)[both]


def _overlap_notes(conflicts: Counter[str], doubled: int, readings: int) -> list[Note]:
    if conflicts.total() > MOST_CONFLICTS * readings:
        raise InputError(
            f"{next(iter(conflicts))} and an earlier file give different readings for the same meters at "
            f"{conflicts.total():,} times. Keep one of them, or give the meters different names."
        )
    notes = []
    if conflicts:
        text = (
            f"At {conflicts.total():,} times, readings in {list_names(conflicts, 3)} replace different ones"
        )
        notes.append(Note("readings_replaced", f"{text} in earlier files."))
    if doubled > conflicts.total():
        notes.append(
            Note(
                "duplicates_merged",
                f"Merged {doubled - conflicts.total():,} equal readings where files overlap.",
            )
        )
    return notes


def _merge_covariates(
    files: list[LoadFile],
    names: list[tuple[str, ...]],
    series: tuple[str, ...],
    grid: TimeGrid,
    by_file: bool,
    notes: list[Note],
) -> tuple[Covariate, ...]:
    pieces: dict[str, list[tuple[Covariate, TimeGrid, tuple[str, ...]]]] = {}
    matched = iter(match_covariates([part for file in files for part in file.panel.covariates], {}, notes))
    for file, meters in zip(files, names, strict=True):
        for covariate in islice(matched, len(file.panel.covariates)):
            pieces.setdefault(covariate.name, []).append((covariate, file.panel.grid, meters))
    own_meters = len(series) == sum(map(len, names)) and len({file.source.path for file in files}) > 1
    merged = []
    for parts in pieces.values():
        per_series = by_file or own_meters or any(covariate.per_series for covariate, _, _ in parts)
        end = max(own_grid.start + part.values.shape[1] * own_grid.resolution for part, own_grid, _ in parts)
        steps = (end - grid.start) // grid.resolution
        values = np.full((len(series) if per_series else 1, steps), np.nan, np.float32)
        for covariate, own_grid, meters in parts:
            rows = rows_of(meters, series) if per_series else np.zeros(1, int)
            _lay_over(values, rows, covariate.values, own_grid, grid)
        merged.append(replace(parts[0][0], values=values, per_series=per_series))
    return tuple(merged)
