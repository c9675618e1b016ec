"""Writing files so that a failure leaves the earlier file, or none, and never half of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from datamodules.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` if the block succeeds."""
    if path.exists() and not path.is_file():
        yield path  # A device or a pipe, such as /dev/stdout, must not be replaced.
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, as a rename is atomic only within one file system.
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def check_output(path: Path, inputs: list[str]) -> None:
    """Refuse a useless or destructive --output before the work starts."""
    if path.is_dir():
        raise InputError(f"--output {path} is a folder. Name a .csv or .parquet file.")
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"--output {path} is also an input, and would be overwritten. Choose another name.")
    if path.suffix.lower() not in ("", ".csv", ".txt", ".parquet"):
        raise InputError(f"--output {path} must end in .csv or .parquet.")
    nearest = next(parent for parent in path.absolute().parents if parent.exists())
    if not nearest.is_dir():
        raise InputError(f"--output {path} cannot be written, as {nearest} is a file. Choose another folder.")
