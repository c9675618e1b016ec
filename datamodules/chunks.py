"""Work on a fleet some rows at a time, so that memory does not follow its size."""

from collections.abc import Iterator

CELLS_PER_CHUNK = 2**22


def row_chunks(rows: int, cells_per_row: int) -> Iterator[slice]:
    size = max(1, CELLS_PER_CHUNK // max(1, cells_per_row))
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))
