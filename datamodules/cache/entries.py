"""A source's readings, converted once to files that any number of processes map."""

import json
import os
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from datamodules.errors import InputError
from datamodules.mapped import digest, open_array
from datamodules.panel import Covariate, Panel
from datamodules.readers.documents import find_files
from datamodules.settings import NO_CACHE, SourceSettings, absolute
from datamodules.timegrid import TimeGrid

FORMAT_VERSION = 1
FEWEST_BYTES = 2**28
"""A smaller source is read into memory, unless --data.cache is given."""
LOAD_FILE, MANIFEST = "load.npy", "manifest.json"
APPLIED_LATER = ("series", "exclude", "start", "end", "mask", "resolution", "country", "cache")


@dataclass(frozen=True)
class Load:
    """What the files under --data.path hold."""

    panel: Panel
    meter_column: str | None
    longest_interval: pd.Timedelta


def cache_folder(settings: SourceSettings) -> Path | None:
    files = find_files(str(settings.path))
    if settings.cache == NO_CACHE or not files:
        return None
    if not settings.cache and sum(file.stat().st_size for file in files) < FEWEST_BYTES:
        return None
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(absolute(settings.cache or os.environ.get("METERCAST_CACHE") or str(home / "metercast")))
    if folder.is_file() or folder.is_relative_to(absolute(str(settings.path))):
        raise InputError(
            f"The cache {folder} is a file, or lies among the data. Give --data.cache another folder."
        )
    return folder


def cached(folder: Path, settings: SourceSettings, convert: Callable[[Path], Load]) -> Load:
    """`convert` writes the load to the path that it is given."""
    files = _fingerprint(str(settings.path))
    # A checkpoint names the zone that the files themselves told its training.
    plain = _open(_entry(folder, replace(settings, timezone=None)), files) if settings.timezone else None
    if plain and plain.panel.grid.timezone == settings.timezone:
        return plain
    entry = _entry(folder, settings)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(entry.with_suffix(".lock")):
        if load := _open(entry, files):
            return load
        why = "The data have changed, or their cache is not whole. " if entry.exists() else ""
        print(f"{why}Converting {settings.path} to the cache {entry}", file=sys.stderr, flush=True)
        shutil.rmtree(entry, ignore_errors=True)
        entry.mkdir()
        try:
            # Named after the source's state, so that nothing derived from an earlier one passes for its own.
            _describe(entry, files, convert(entry / f"{files}-{LOAD_FILE}"))
            if (load := _open(entry, _fingerprint(str(settings.path)))) is None:
                raise InputError(f"{settings.path} changed while it was read. Try again when it is complete.")
        except BaseException:
            shutil.rmtree(entry, ignore_errors=True)
            raise
        return load


def _entry(folder: Path, settings: SourceSettings) -> Path:
    reading = vars(settings.with_absolute_paths())
    names = [name for name in SourceSettings.__dataclass_fields__ if name not in APPLIED_LATER]
    if not Path(str(settings.path)).is_dir():
        names = [name for name in names if name not in ("holidays", "meters", "covariates")]
    return folder / f"v{FORMAT_VERSION}-{digest([(name, reading[name]) for name in names if reading[name]])}"


def _fingerprint(path: str) -> str:
    """The time of the last change of status counts too, as a copy can keep the other."""
    states = ((absolute(str(file)), file.stat()) for file in find_files(path))
    return digest([(name, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for name, each in states])


def _describe(entry: Path, files: str, load: Load) -> None:
    """The manifest comes last, so an entry that has one is whole."""
    panel = load.panel
    for number, covariate in enumerate(panel.covariates):
        np.save(entry / f"covariate-{number}.npy", covariate.values)
    manifest = {
        "format_version": FORMAT_VERSION,
        "files": files,
        **{name: getattr(panel, name) for name in ("series", "unit", "stated_unit", "repairs", "sources")},
        "steps": panel.steps,
        "grid": [panel.grid.start.isoformat(), panel.grid.resolution.isoformat(), panel.grid.timezone],
        "covariates": [[each.name, each.per_series] for each in panel.covariates],
        "meter_column": load.meter_column,
        "longest_interval": load.longest_interval.isoformat(),
    }
    (entry / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")


def _open(entry: Path, files: str) -> Load | None:
    """None unless the entry is whole, and was made from the files as they are now."""
    try:
        manifest: dict[str, Any] = json.loads((entry / MANIFEST).read_text(encoding="utf-8"))
        load = open_array(entry / f"{files}-{LOAD_FILE}")
        if (
            manifest["format_version"] != FORMAT_VERSION
            or load is None
            or load.shape != (len(manifest["series"]), manifest["steps"])
        ):
            return None
        start, resolution, timezone = manifest["grid"]
        panel = Panel(
            load,
            grid=TimeGrid(pd.Timestamp(start), pd.Timedelta(resolution), timezone),
            covariates=tuple(
                Covariate(name, np.load(entry / f"covariate-{number}.npy"), True, per_series)
                for number, (name, per_series) in enumerate(manifest["covariates"])
            ),
            series=tuple(manifest["series"]),
            unit=manifest["unit"],
            stated_unit=manifest["stated_unit"],
            repairs=tuple(manifest["repairs"]),
            sources=tuple(manifest["sources"]),
        )
        return Load(panel, manifest["meter_column"], pd.Timedelta(manifest["longest_interval"]))
    except (FileNotFoundError, ValueError, EOFError, LookupError, TypeError):
        return None
