"""The cache: a source's readings, converted piece by piece to files that any number of processes map."""

import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import platformdirs
from filelock import FileLock

from metercast.datamodules.buckets import AnyPath, BucketPath
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log
from metercast.datamodules.panel.mapped import digest, open_array, row_chunks, write_array
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.quantities import Measure
from metercast.datamodules.panel.timegrid import HOUR, TimeGrid, parse_resolution
from metercast.datamodules.readers.applying.apply import LoadFile
from metercast.datamodules.readers.applying.spacing import LongIntervals
from metercast.datamodules.readers.formats.documents import find_files
from metercast.datamodules.readers.plan import ReadPlan
from metercast.datamodules.settings import NO_CACHE, Frame, SourceSettings, Trait, absolute, settings_with

FORMAT_VERSION = 1
READERS_VERSION = 5
"""Raised when files come to be read differently, so that an earlier reading of them is made again."""
DESCRIBED = ("series", "unit", "stated_unit", "sources", "columns")
FEWEST_BYTES = 2**28
"""A smaller source is read into memory, unless a cache is named."""
KEPT_UNUSED = pd.Timedelta(days=14)
LOAD_FILE, MANIFEST = "load.npy", "manifest.json"


@dataclass(frozen=True)
class Load:
    """What the files of the load hold."""

    panel: Panel
    long_intervals: LongIntervals | None = None
    fleet: tuple[str, ...] | None = None
    """All meters of a source of which only some were fetched, as a side file may name the others."""


def cache_folder(settings: SourceSettings) -> Path | None:
    files = [] if isinstance(settings.path, Frame) else find_files(settings.path or "")
    if settings.cache == NO_CACHE or not files:
        return None
    if not settings.cache and sum(_state(file)[0] for file in files) < FEWEST_BYTES:
        return None
    return scratch_folder(settings)


def scratch_folder(settings: SourceSettings) -> Path:
    """Return where a large source may lie on disk. A temporary folder could be in memory."""
    default = os.environ.get("METERCAST_CACHE") or platformdirs.user_cache_dir("metercast", appauthor=False)
    folder = Path(absolute(default if settings.cache in (None, "", NO_CACHE) else str(settings.cache)))
    if folder.is_file() or folder.is_relative_to(absolute(str(settings.path))):
        raise InputError(
            Message(
                "The cache {folder} is a file, or lies among the data. Change {data.cache}.", folder=folder
            )
        )
    return folder


def cached(folder: Path, settings: SourceSettings, convert: Callable[[Path], Load]) -> Load:
    """Return the cached load. Where there is none, `convert` writes it to the path that it is given."""
    assert settings.path
    files = fingerprint(settings.path)
    # A checkpoint gives the zone and the plan that these files themselves told its training.
    for plain in (replace(settings, timezone=None, earlier_plan=None), replace(settings, earlier_plan=None)):
        if plain != settings and (load := _open(_entry(folder, plain), files)):
            is_same_plan = (
                not settings.earlier_plan
                or settings.earlier_plan.get("tables") == (load.panel.plan or {})["tables"]
            )
            if is_same_plan and settings.timezone in (plain.timezone, load.panel.grid.timezone):
                return load
    entry = _entry(folder, settings)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with FileLock(entry.with_suffix(".lock")):
        if load := _open(entry, files):
            return load
        why = "The data or the readers have changed, or the cache is not whole. " if entry.exists() else ""
        log.info(f"{why}Converting {settings.path} to the cache {entry}")
        shutil.rmtree(entry, ignore_errors=True)
        _evict_unused(folder)
        entry.mkdir(mode=0o700)  # Readings show when people are at home.
        try:
            # Named after the source's state, so that nothing derived from an earlier one passes for its own.
            _describe(entry, files, convert(entry / f"{files}-{LOAD_FILE}"))
            if (load := _open(entry, fingerprint(settings.path))) is None:
                raise InputError(f"{settings.path} changed while it was read. Try again when it is complete.")
        except BaseException:
            shutil.rmtree(entry, ignore_errors=True)
            raise
        return load


def _evict_unused(folder: Path) -> None:
    """Delete the entries that no command has opened for long. The folder may hold other things too."""
    for manifest in folder.glob(f"v{FORMAT_VERSION}-*/{MANIFEST}"):
        with suppress(OSError), FileLock(manifest.parent.with_suffix(".lock"), blocking=False):
            if time.time() - manifest.stat().st_mtime > KEPT_UNUSED.total_seconds():
                shutil.rmtree(manifest.parent)


def _entry(folder: Path, settings: SourceSettings) -> Path:
    # The side files matter only in that a folder of load is read without them.
    ignored = Trait.AFTER_CACHE if Path(str(settings.path)).is_dir() else Trait.AFTER_CACHE | Trait.SIDE_FILE
    values = vars(settings.with_absolute_paths())
    names = [name for name in settings_with(kind=SourceSettings) if name not in settings_with(ignored)]
    key = [(name, values[name]) for name in names if values[name] not in (None, [], "")]
    if settings.plan or settings.earlier_plan:
        key.append(
            ("plans", (settings.plan and ReadPlan.from_file(settings.plan).tables, settings.earlier_plan))
        )
    if settings.resolution and (settings.first_timestamp or parse_resolution(settings.resolution) % HOUR):
        key.append(("resolution", settings.resolution))  # It may give the step of rows that have none.
    if settings.is_forecast:
        key.append(("forecast", True))
    if settings.is_by_day:
        key.append(("by day", True))  # Days' totals among finer readings are kept only then.
    if settings.named_covariates and not settings.screen:
        key.append(("screen", False))  # Covariates are screened as they are read.
    return folder / f"v{FORMAT_VERSION}-{digest(key)}"


def fingerprint(path: str) -> str:
    """Digest the files' sizes and times. The ctime counts too, as a copy can keep the mtime."""
    return digest([(absolute(str(file)), *_state(file)) for file in find_files(path)])


def _state(file: AnyPath) -> tuple[int, ...]:
    if isinstance(file, BucketPath):
        return file.state
    stat = file.stat()
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _describe(entry: Path, files: str, load: Load) -> None:
    """Write an entry's covariates and manifest. The manifest comes last, so an entry with one is whole."""
    panel = load.panel
    for number, covariate in enumerate(panel.covariates):
        np.save(entry / f"covariate-{number}.npy", covariate.values)
    manifest = {name: getattr(panel, name) for name in (*DESCRIBED, "steps")} | {
        "format_version": FORMAT_VERSION,
        "readers_version": READERS_VERSION,
        "files": files,
        "notes": [note.to_plain() for note in panel.notes],
        "grid": [panel.grid.start.isoformat(), panel.grid.resolution.isoformat(), panel.grid.timezone],
        "covariates": [[part.name, part.per_series, vars(part.measure)] for part in panel.covariates],
        "plan": panel.plan,
        "long_intervals": (long := load.long_intervals)
        and [long.longest.isoformat(), long.until.isoformat()],
    }
    (entry / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")


def _open(entry: Path, files: str) -> Load | None:
    """Return the entry's load, or None unless it is whole and was made from the files as they are now."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    try:
        manifest = json.loads((entry / MANIFEST).read_text(encoding="utf-8"))
        load, shape = open_array(entry / f"{files}-{LOAD_FILE}"), (len(manifest["series"]), manifest["steps"])
        versions = manifest["format_version"], manifest["readers_version"]
        if versions != (FORMAT_VERSION, READERS_VERSION) or load is None or load.shape != shape:
            return None
        covariates = []
        for number, (name, per_series, measure) in enumerate(manifest["covariates"]):
            values = np.load(entry / f"covariate-{number}.npy")
            covariates.append(Covariate(name, values, True, per_series, measure=Measure(**measure)))
        start, resolution, timezone = manifest["grid"]
        grid = TimeGrid(pd.Timestamp(start), pd.Timedelta(resolution), timezone)
        facts = {name: frozen(manifest[name]) for name in DESCRIBED}
        panel = Panel(load, grid=grid, covariates=tuple(covariates), plan=manifest["plan"], **facts)
        panel = panel.noting(*map(Note.from_plain, manifest["notes"]))
        with suppress(OSError):  # A cache that is only readable is not evicted from either.
            os.utime(entry / MANIFEST)
        long = manifest["long_intervals"]
        return Load(panel, long and LongIntervals(pd.Timedelta(long[0]), pd.Timestamp(long[1])))
    except (FileNotFoundError, ValueError, EOFError, LookupError, TypeError):
        return None


def spilled(files: Iterable[LoadFile], folder: Path) -> list[LoadFile]:
    """Collect the files, with their loads mapped from one unnamed file that lasts as long as they do."""
    shared_names: dict[tuple[str, ...], tuple[str, ...]] = {}
    kept = []
    with tempfile.TemporaryFile(dir=folder) as spill:
        for file in files:
            first = spill.tell() // np.float32().nbytes
            spill.write(np.ascontiguousarray(file.panel.load, np.float32).data)
            placeholder = np.broadcast_to(np.float32("nan"), file.panel.load.shape)
            series = shared_names.setdefault(file.panel.series, file.panel.series)
            kept.append((replace(file, panel=replace(file.panel, load=placeholder, series=series)), first))
        spill.flush()
        values = np.memmap(spill, np.float32, "r")
    loads = (
        np.asarray(values[first : first + file.panel.load.size]).reshape(file.panel.load.shape)
        for file, first in kept
    )
    return [
        replace(file, panel=replace(file.panel, load=load))
        for (file, _), load in zip(kept, loads, strict=True)
    ]


def empty_load(path: Path, rows: int, steps: int) -> np.ndarray:
    """Return a mapped load of NaN. It is written out, so that a full disk is an error here, not a crash."""
    heights = (chunk.stop - chunk.start for chunk in row_chunks(rows, steps))
    write_array(path, rows, (np.full((height, steps), np.nan, np.float32) for height in heights))
    return np.load(path, mmap_mode="r+")


def store_load(path: Path, load: np.ndarray) -> None:
    if isinstance(load, np.memmap) and load.filename and os.path.samefile(load.filename, path):  # noqa: PTH121
        load.flush()
    else:
        write_array(path, len(load), (load[rows] for rows in row_chunks(*load.shape)))
