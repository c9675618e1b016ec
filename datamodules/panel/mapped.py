"""Arrays over a whole fleet, made in chunks of rows and memory-mapped where its load is."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from filelock import FileLock

from metercast.datamodules.errors import naming

CELLS_PER_CHUNK = 2**22


def row_chunks(rows: int, cells_per_row: int) -> Iterator[slice]:
    size = max(1, CELLS_PER_CHUNK // max(1, cells_per_row))
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


def derive(
    source: np.ndarray, name: str, make: Callable[[slice], np.ndarray], rows: int | None = None
) -> np.ndarray:
    """Build an array from the row chunks that `make` gives. Beside a mapped source, processes share it.

    `name` must tell all that the result depends on, beside the source.
    """
    rows = len(source) if rows is None else rows
    if not (file := getattr(source, "filename", None)) or not rows:
        return make(slice(0, rows))
    path = Path(file).with_name(f"{digest(Path(file).name, name)}.npy")
    with FileLock(path.with_suffix(".lock")):
        if (array := open_array(path)) is None:
            write_array(path, rows, map(make, row_chunks(rows, source.shape[1])))
            array = open_array(path)
    assert array is not None
    return array


def digest(*keys: object) -> str:
    return hashlib.sha256(repr(keys).encode()).hexdigest()[:24]


def open_array(path: Path) -> np.ndarray | None:
    """Map an array from its file, or return None if the file is missing or cut short."""
    try:
        return np.load(path, mmap_mode="r")
    except (FileNotFoundError, ValueError, EOFError):
        return None


def write_array(path: Path, rows: int, chunks: Iterable[np.ndarray]) -> None:
    """Write the chunks without a map, where a full disk would be a crash. The caller holds a lock."""
    chunks, draft = iter(chunks), path.with_suffix(".partial")
    first = next(chunks)
    header = {"descr": first.dtype.str, "fortran_order": False, "shape": (rows, *first.shape[1:])}
    try:
        with naming(path, draft), draft.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for chunk in chain([first], chunks):
                file.write(np.ascontiguousarray(chunk).data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
