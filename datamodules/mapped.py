"""Arrays over a whole fleet, which lie in memory-mapped files where its load does."""

import hashlib
import os
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

import numpy as np
from filelock import FileLock

from datamodules.chunks import row_chunks


def derive(
    source: np.ndarray, name: str, make: Callable[[slice], np.ndarray], rows: int | None = None
) -> np.ndarray:
    """`make` gives some of the rows. Beside a mapped source the result is made once, for every process.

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
    """None if it is missing or cut short."""
    try:
        return np.load(path, mmap_mode="r")
    except (FileNotFoundError, ValueError, EOFError):
        return None


def write_array(path: Path, rows: int, chunks: Iterable[np.ndarray]) -> None:
    """Not through a map, where a full disk would be a crash. The caller holds a lock."""
    chunks, draft = iter(chunks), path.with_suffix(".partial")
    first = next(chunks)
    header = {"descr": first.dtype.str, "fortran_order": False, "shape": (rows, *first.shape[1:])}
    try:
        with draft.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for chunk in chain([first], chunks):
                file.write(np.ascontiguousarray(chunk).data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
