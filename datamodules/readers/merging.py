"""The load of several files, members of an archive, or sheets as one Panel."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from datamodules.chunks import row_chunks
from datamodules.errors import InputError, list_names
from datamodules.panel import Covariate, Panel, rows_of
from datamodules.readers.file_names import name_series
from datamodules.readers.gridding import MOST_CONFLICTS, check_grid_size
from datamodules.readers.load_file import LoadFile
from datamodules.timegrid import DAY, TimeGrid, describe_duration
from datamodules.units import conversion_factor, is_energy

MOST_ALIKE = 3


def merge_files(
    files: list[LoadFile], source: str, on_disk: Callable[[int, int], np.ndarray] | None = None
) -> Panel:
    """On the finest grid, over which longer intervals are spread. Where files overlap, the later one wins.

    `on_disk` gives an empty load of so many series and steps.
    """
    if len(files) == 1:
        return files[0].panel
    names, by_file = name_series(files)
    series = tuple(dict.fromkeys(name for each in names for name in each))
    repairs = summarise([repair for file in files for repair in file.panel.repairs], files)
    if by_file:
        repairs.append(f"Named the meters after their files or sheets: {list_names(series, 5)}.")
    elif len(series) < sum(map(len, names)) and (sources := len({file.origin for file in files})) > 1:
        repairs.append(f"Joined {sources:,} files or sheets as periods of the same meters.")
    grid, steps = _common_grid(files, repairs)
    check_grid_size(
        source, len(series), grid, steps, sum(file.panel.load.size for file in files), bool(on_disk)
    )
    unit = next((file.panel.unit for file in files if file.panel.unit), None)

    load = on_disk(len(series), steps) if on_disk else np.full((len(series), steps), np.nan, dtype=np.float32)
    conflicts: Counter[str] = Counter()
    doubled, position = 0, {name: row for row, name in enumerate(series)}
    for file, own in zip(files, names, strict=True):
        values = _in_unit(file, unit, repairs)
        values = values / (file.panel.grid.resolution / grid.resolution) if is_energy(unit) else values
        earlier, later = _lay_over(
            load, np.array([position[name] for name in own]), values, file.panel.grid, grid
        )
        doubled += len(later)
        conflicts[file.origin.path] += int((~np.isclose(earlier, later, rtol=1e-6, atol=0)).sum())
    if doubled:
        readings = sum(int(np.count_nonzero(~np.isnan(load[rows]))) for rows in row_chunks(*load.shape))
        repairs += _overlap_notes(+conflicts, doubled, readings)
    covariates = _merge_covariates(files, names, series, grid, by_file)
    return Panel(
        load,
        series,
        grid,
        unit,
        covariates,
        tuple(summarise(repairs, files)),
        sources=tuple(summarise([each for file in files for each in file.panel.sources], files)),
        stated_unit=next((each for file in files if (each := file.panel.stated_unit)), None),
    )


def summarise(sentences: list[str], files: list[LoadFile]) -> list[str]:
    """A few of each kind, so that a thousand files do not say the same a thousand times."""
    kinds: dict[str, list[str]] = {}
    names = {file.origin.name for file in files}
    for sentence in dict.fromkeys(sentences):
        kind = " ".join(word for word in sentence.split() if word.rstrip(":,.") not in names)
        kinds.setdefault(re.sub(r"[\d,]+", "", kind), []).append(sentence)
    return [
        sentence
        for alike in kinds.values()
        for sentence in (
            alike if len(alike) <= MOST_ALIKE else [f"{alike[0]} (Likewise in {len(alike) - 1:,} more.)"]
        )
    ]


def _common_grid(files: list[LoadFile], repairs: list[str]) -> tuple[TimeGrid, int]:
    finest = min(files, key=lambda file: file.panel.grid.resolution)
    first = finest.panel.grid
    for file in files:
        grid, problem = file.panel.grid, None
        if grid.resolution % first.resolution or (grid.resolution == DAY) != (first.resolution == DAY):
            steps = f"{describe_duration(grid.resolution)} and {describe_duration(first.resolution)}"
            problem = f"have steps of {steps}. Read them separately."
        elif (grid.timezone is None) != (first.timezone is None):
            problem = "do not both name their zone. Add --data.timezone."
        elif (grid.start - first.start) % first.resolution:
            problem = "start their intervals at different minutes. Read them separately."
        if problem:
            raise InputError(f"{file.origin.path} and {finest.origin.path} {problem}")
    if len(zones := sorted({file.panel.grid.timezone or "" for file in files})) > 1:
        repairs.append(
            f"The files are in different zones ({list_names(zones, 4)}). The calendar uses {zones[0]}; "
            "add --data.timezone to choose."
        )
    start, end = min(file.panel.grid.start for file in files), max(file.panel.end for file in files)
    return TimeGrid(start, first.resolution, zones[0] or None), (end - start) // first.resolution


def _in_unit(file: LoadFile, unit: str | None, repairs: list[str]) -> np.ndarray:
    own = file.panel.unit
    if own is None or unit is None or own == unit:
        if unit and not own:
            repairs.append(f"{file.origin.name} names no unit, and is taken to be in {unit} like the others.")
        return file.panel.load
    if (factor := conversion_factor(own, unit)) is None:
        raise InputError(
            f"{file.origin.path} is in {own}, but earlier files are in {unit}. Convert it, or read it "
            "separately."
        )
    repairs.append(f"Converted {file.origin.name} from {own} to {unit}.")
    return file.panel.load * factor


def _lay_over(
    target: np.ndarray, rows: np.ndarray, values: np.ndarray, own: TimeGrid, grid: TimeGrid
) -> tuple[np.ndarray, np.ndarray]:
    """Write values into the target. Returns those that it had already, and what replaced them."""
    values = values.repeat(own.resolution // grid.resolution, axis=1)
    first = (own.start - grid.start) // grid.resolution
    span = slice(first, first + values.shape[1])
    earlier = target[rows, span]
    target[rows, span] = np.where(np.isnan(values), earlier, values)
    both = ~np.isnan(earlier) & ~np.isnan(values)
    return earlier[both], np.broadcast_to(values, earlier.shape)[both]


def _overlap_notes(conflicts: Counter[str], doubled: int, readings: int) -> list[str]:
    if conflicts.total() > MOST_CONFLICTS * readings:
        raise InputError(
            f"{next(iter(conflicts))} and an earlier file give different readings for the same meters at "
            f"{conflicts.total():,} times. Keep one of them, or give the meters different names."
        )
    notes = []
    if conflicts:
        notes.append(
            f"At {conflicts.total():,} times, readings in {list_names(conflicts, 3)} replace different "
            "ones in earlier files."
        )
    if doubled > conflicts.total():
        notes.append(f"Merged {doubled - conflicts.total():,} equal readings where files overlap.")
    return notes


def _merge_covariates(
    files: list[LoadFile],
    names: list[tuple[str, ...]],
    series: tuple[str, ...],
    grid: TimeGrid,
    by_file: bool,
) -> tuple[Covariate, ...]:
    pieces: dict[str, list[tuple[Covariate, TimeGrid, tuple[str, ...]]]] = {}
    for file, own in zip(files, names, strict=True):
        for covariate in file.panel.covariates:
            pieces.setdefault(covariate.name.lower(), []).append((covariate, file.panel.grid, own))
    merged = []
    for parts in pieces.values():
        own_meters = len(series) == sum(map(len, names)) and len({file.origin for file in files}) > 1
        per_series = by_file or own_meters or any(each.per_series for each, _, _ in parts)
        end = max(own.start + each.values.shape[1] * own.resolution for each, own, _ in parts)
        values = np.full(
            (len(series) if per_series else 1, (end - grid.start) // grid.resolution), np.nan, np.float32
        )
        for covariate, own_grid, meters in parts:
            _lay_over(
                values,
                rows_of(meters, series) if per_series else np.zeros(1, int),
                covariate.values,
                own_grid,
                grid,
            )
        merged.append(replace(parts[0][0], values=values, per_series=per_series))
    return tuple(merged)
