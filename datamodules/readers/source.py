"""From --data.path to the load as its files hold it."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import parse_timezone
from metercast.datamodules.readers import demo
from metercast.datamodules.readers.cache import (
    Load,
    cache_folder,
    cached,
    empty_load,
    read_to_disk,
    store_load,
)
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.detection import read_tables
from metercast.datamodules.readers.load_file import read_load_table
from metercast.datamodules.readers.merging import merge_files
from metercast.datamodules.readers.table import read_each
from metercast.datamodules.settings import DEMO, SourceSettings


def read_load(settings: SourceSettings, trained: frozenset[str] = frozenset()) -> Load:
    if not settings.path:
        raise InputError(
            Message("No data were given. Add {data.path:FILE}, or {data.path:demo} for synthetic data.")
        )
    if settings.path == DEMO:
        panel = _demo(settings)
        return Load(panel, None, panel.grid.resolution)
    if folder := cache_folder(settings):
        return cached(folder, settings, partial(_read_load, settings, frozenset()))
    return _read_load(settings, trained)


def conventions_of(settings: SourceSettings) -> Conventions:
    return Conventions(
        parse_timezone(settings.timezone, "--data.timezone") if settings.timezone else None,
        parse_timezone(settings.file_timezone, "--data.file_timezone") if settings.file_timezone else None,
        settings.stamps,
        settings.date_order,
        settings.decimal,
        settings.encoding,
    )


def _demo(settings: SourceSettings) -> Panel:
    panel, given = demo.demo_panel(), conventions_of(settings)
    if given.timezone in (None, demo.TIMEZONE) and not (given.file_timezone or given.stamps or settings.unit):
        return panel
    note = f"The demo fleet is always in {panel.unit} and {demo.TIMEZONE}, whatever the flags say."
    return panel.noting(note)


def _read_load(settings: SourceSettings, trained: frozenset[str], target: Path | None = None) -> Load:
    """Read the load into memory, or into the `target` file if there is one."""
    assert settings.path
    path, skipped = settings.path, list[str]()
    read = partial(read_load_table, settings=settings, trained=trained)
    tables = read_tables(path, "--data.path", settings, conventions_of(settings), in_pieces=bool(target))
    files = read_to_disk(tables, read, skipped, target.parent) if target else read_each(tables, read, skipped)
    found = {name for file in files for name in file.named}
    if absent := [name for name in settings.load_columns or () if name not in found]:
        raise InputError(f"{path} has no column '{absent[0]}'. Check --data.load_columns.")
    panel = merge_files(files, path, partial(empty_load, target) if target else None)
    if target:
        store_load(target, panel.load)
    intervals = [int(file.longest_interval.total_seconds()) for file in files]
    longest = pd.Timedelta(seconds=np.lcm.reduce(intervals))
    return Load(panel.noting(*skipped, *look_alikes(panel.series, "meters")), files[0].meter_column, longest)


def look_alikes(labels: Iterable[str], kind: str) -> list[str]:
    spellings = defaultdict(list)
    for name in labels:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(f"'{name}'")
    return [
        f"{' and '.join(names)} are read as different {kind}. If they are one, spell them alike."
        for names in spellings.values()
        if len(names) > 1
    ]
