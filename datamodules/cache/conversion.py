"""Read a source a piece at a time, and merge the pieces in a file."""

import os
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from datamodules.chunks import row_chunks
from datamodules.mapped import write_array
from datamodules.readers.conventions import read_each
from datamodules.readers.load_file import LoadFile
from datamodules.readers.table import NotReadings, Table


def read_to_disk(
    tables: Iterable[Table | NotReadings], read: Callable[[Table], LoadFile], skipped: list[str], folder: Path
) -> list[LoadFile]:
    """Their loads lie in one file without a name, which goes when they do."""
    with tempfile.TemporaryFile(dir=folder) as spill:
        spilled = read_each(tables, partial(_spill, read, spill, {}), skipped)
        spill.flush()
        values = np.memmap(spill, np.float32, "r")
    files = []
    for file, first in spilled:
        load = values[first : first + file.panel.load.size].reshape(file.panel.load.shape)
        files.append(replace(file, panel=replace(file.panel, load=np.asarray(load))))
    return files


def _spill(
    read: Callable[[Table], LoadFile],
    spill: IO[bytes],
    names: dict[tuple[str, ...], tuple[str, ...]],
    table: Table,
) -> tuple[LoadFile, int]:
    """The file with only its load's shape, and the cell where that starts. Equal names are shared."""
    file, first = read(table), spill.tell() // np.float32().nbytes
    load, series = file.panel.load, names.setdefault(file.panel.series, file.panel.series)
    spill.write(np.ascontiguousarray(load, np.float32).data)
    return replace(
        file, panel=replace(file.panel, load=np.broadcast_to(np.float32("nan"), load.shape), series=series)
    ), first


def empty_load(path: Path, rows: int, steps: int) -> np.ndarray:
    """Written out first, so that a full disk is an error here and no crash later."""
    write_array(
        path,
        rows,
        (np.full((each.stop - each.start, steps), np.nan, np.float32) for each in row_chunks(rows, steps)),
    )
    return np.load(path, mmap_mode="r+")


def store_load(path: Path, load: np.ndarray) -> None:
    if isinstance(load, np.memmap) and load.filename and os.path.samefile(load.filename, path):  # noqa: PTH121
        load.flush()
    else:
        write_array(path, len(load), (load[rows] for rows in row_chunks(*load.shape)))
