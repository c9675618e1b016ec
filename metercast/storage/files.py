"""Writing files so that a failure leaves the earlier file, or none, and never half of one."""

import io
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TextIO

from metercast.datamodules.addresses import is_address, is_bucket
from metercast.datamodules.buckets import AnyPath, BucketPath
from metercast.datamodules.errors import InputError, naming
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.readers.formats.documents import find_files
from metercast.datamodules.settings import absolute

TABLES = (".csv", ".parquet", ".txt")
PICTURES = (".png", ".svg", ".pdf")
OUTPUT = Setting("option.output")
STANDARD_OUTPUT = ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def is_stream(path: AnyPath) -> bool:
    """Return whether a path names the standard output, a device or a pipe. Nothing can lie beside one."""
    if isinstance(path, BucketPath):
        return False
    return str(path) in STANDARD_OUTPUT or path.parent == Path("/dev/fd") or _is_special(path)


def summary_stream(output: AnyPath | None) -> TextIO:
    """Return where a command prints its summary, which must not get into a table on the standard output."""
    return sys.stderr if str(output) in STANDARD_OUTPUT else sys.stdout


@contextmanager
def writing(path: AnyPath) -> Iterator[IO[bytes]]:
    """Yield an open file that takes the place of `path` if the block succeeds, or the standard output."""
    if str(path) in STANDARD_OUTPUT:
        yield sys.stdout.buffer  # Opening it again would empty a file that the shell appends to.
        sys.stdout.buffer.flush()
    else:
        with replacing(path) as draft, draft.open("wb") as file:
            yield file


@contextmanager
def replacing(path: AnyPath) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if the block succeeds.

    A symbolic link stays one, and an earlier file passes on its permissions.
    """
    if isinstance(path, BucketPath):
        with tempfile.TemporaryDirectory() as folder, naming(draft := Path(folder, "upload")):
            yield draft
            path.upload(draft)
        return
    if _is_special(path):
        with naming(path):
            yield path  # A device or a pipe must not be replaced.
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


def _is_special(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _copy_permissions(source: Path, draft: Path) -> None:
    earlier = source.stat()
    if sys.platform != "win32":
        with suppress(OSError):  # Only a member may choose the group, and only root the owner.
            os.chown(draft, -1, earlier.st_gid)
            os.chown(draft, earlier.st_uid, -1)
    with suppress(PermissionError):  # Some file systems have one mode for all files.
        shutil.copymode(source, draft)


def write_text(path: AnyPath, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: AnyPath, content: Mapping[str, object]) -> None:
    write_text(path, json.dumps(content, indent=2, default=str) + "\n")


def read_json(path: AnyPath) -> Any:
    return json.loads(path.read_bytes())


def check_output(
    path: AnyPath, inputs: Sequence[str], setting: Setting | str = OUTPUT, suffixes: tuple[str, ...] = TABLES
) -> None:
    """Refuse a useless or destructive output before the work starts."""

    def refusal(problem: str) -> InputError:
        return InputError(Message.of(setting, f" {path} {problem}"))

    kinds = " or ".join(suffixes[:2])
    if isinstance(path, BucketPath):
        path.require_bucket()
    else:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # It raises for links that form a loop, which `exists` would hide.
    if path.is_dir() or (str(path) == "-" and suffixes != TABLES):
        raise refusal(f"is {'a folder' if path.is_dir() else 'no file'}. Name a {kinds} file.")
    if path.is_file() and is_among(
        path, [str(file) for source in _alike(inputs, path) for file in find_files(source)]
    ):
        raise refusal("is also an input, and would be overwritten. Choose another name.")
    if is_stream(path):
        return
    if path.suffix.lower() not in ("", *suffixes):
        raise refusal(f"must end in {kinds}.")
    if suffixes == TABLES and lies_within(path, inputs):
        raise refusal("would be read as data next time. Choose another folder.")
    if not (nearest := nearest_existing(path.resolve().parent)).is_dir():
        raise refusal(f"cannot be written, as {nearest} is a file. Choose another folder.")


def is_among(file: AnyPath, inputs: Sequence[str]) -> bool:
    """Return whether a file is one of the inputs, under any name."""
    if isinstance(file, BucketPath):
        return any(BucketPath.of(source).key == file.key for source in _alike(inputs, file))
    sources = (Path(source).expanduser() for source in _alike(inputs, file))
    return file.exists() and any(source.exists() and file.samefile(source) for source in sources)


def lies_within(path: AnyPath, folders: Sequence[str]) -> bool:
    if isinstance(path, BucketPath):
        return any(path.key.is_relative_to(BucketPath.of(folder).key) for folder in _alike(folders, path))
    return any(path.resolve().is_relative_to(absolute(folder)) for folder in _alike(folders, path))


def _alike(places: Sequence[str], path: AnyPath) -> list[str]:
    """Return the places that are in a bucket if the path is, and else those on this machine."""
    is_remote = isinstance(path, BucketPath)
    return [place for place in places if (is_bucket(place) if is_remote else not is_address(place))]


def nearest_existing(path: AnyPath) -> AnyPath:
    """Return the path itself if it exists, and else the nearest of its parents that does."""
    if isinstance(path, BucketPath):
        path.require_bucket()
    path = path.resolve()
    while not path.exists():
        path = path.parent
    return path


def write_tensors(content: Mapping[str, object], path: Path) -> None:
    import torch  # `inspect` writes its files without it.

    # It goes through memory, as torch reports a full disk as a RuntimeError without the cause.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with replacing(path) as draft:
        draft.write_bytes(buffer.getbuffer())
