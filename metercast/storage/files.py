"""Writing files so that a failure leaves the earlier file, or none, and never half of one."""

import io
import json
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from metercast.datamodules.errors import InputError, naming
from metercast.datamodules.readers.formats.documents import find_files
from metercast.datamodules.settings import absolute

TABLES = (".csv", ".parquet", ".txt")
PICTURES = (".png", ".svg", ".pdf")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if the block succeeds.

    A symbolic link stays one, and an earlier file passes on its permissions.
    """
    if path.exists() and not path.is_file():
        with naming(path):
            yield path  # A device or a pipe, such as /dev/stdout, must not be replaced.
        return
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # The draft lies beside the target, as a rename is atomic only within one file system.
    draft = target.with_name(f".{target.name}.{os.getpid()}.partial")
    with naming(path, draft):
        try:
            draft.touch(0o600 if target.exists() else 0o666)  # Nobody may read along in a private file.
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                _copy_permissions(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _copy_permissions(source: Path, draft: Path) -> None:
    earlier = source.stat()
    if sys.platform != "win32":
        with suppress(OSError):  # Only a member may choose the group, and only root the owner.
            os.chown(draft, -1, earlier.st_gid)
            os.chown(draft, earlier.st_uid, -1)
    with suppress(PermissionError):  # Some file systems have one mode for all files.
        shutil.copymode(source, draft)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Mapping[str, object]) -> None:
    write_text(path, json.dumps(content, indent=2, default=str) + "\n")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def check_output(
    path: Path, inputs: list[str], flag: str = "--output", suffixes: tuple[str, ...] = TABLES
) -> None:
    """Refuse a useless or destructive output before the work starts."""
    kinds = " or ".join(suffixes[:2])
    with suppress(FileNotFoundError, NotADirectoryError):
        path.stat()  # It raises for links that form a loop, which `exists` would hide.
    if path.is_dir():
        raise InputError(f"{flag} {path} is a folder. Name a {kinds} file.")
    if path.exists() and any(path.samefile(file) for source in inputs for file in find_files(source)):
        raise InputError(f"{flag} {path} is also an input, and would be overwritten. Choose another name.")
    if path.suffix.lower() not in ("", *suffixes):
        raise InputError(f"{flag} {path} must end in {kinds}.")
    if suffixes == TABLES and any(path.resolve().is_relative_to(absolute(source)) for source in inputs):
        raise InputError(f"{flag} {path} would be read as data next time. Choose another folder.")
    nearest = next(parent for parent in path.resolve().parents if parent.exists())
    if not nearest.is_dir():
        raise InputError(f"{flag} {path} cannot be written, as {nearest} is a file. Choose another folder.")


def write_tensors(content: Mapping[str, object], path: Path) -> None:
    import torch  # `inspect` writes its files without it.

    # It goes through memory, as torch reports a full disk as a RuntimeError without the cause.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with replacing(path) as draft:
        draft.write_bytes(buffer.getbuffer())
