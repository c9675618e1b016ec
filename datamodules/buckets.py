"""Objects in S3, with the part of pathlib's interface that the readers and the writers use."""

import errno
import fnmatch
import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO, Literal, Self, TypeAlias

import pyarrow as pa
import pyarrow.fs

from metercast.datamodules.addresses import BUCKET, is_bucket, server_of, with_secrets, without_secrets
from metercast.datamodules.errors import InputError

REMEDY = "Check the bucket's name, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and any AWS_ENDPOINT_URL."


@dataclass(frozen=True)
class BucketPath:
    server: str
    """The bucket's address, with any options."""
    key: PurePosixPath
    """The bucket's name and the object's, as pyarrow wants them."""
    state: tuple[int, int] = field(default=(0, 0), compare=False)
    """The size and the time of an object that was listed."""

    @classmethod
    def of(cls, address: str) -> Self:
        parts = BUCKET.fullmatch(address := without_secrets(address))
        assert parts
        return cls(server_of(address), PurePosixPath(parts[1].partition("://")[2] + parts[2]))

    def __str__(self) -> str:
        _, mark, options = self.server.partition("?")
        return f"s3://{self.key}{mark}{options}"

    def __truediv__(self, name: str) -> Self:
        return replace(self, key=self.key / name)

    @property
    def name(self) -> str:
        return self.key.name

    @property
    def stem(self) -> str:
        return self.key.stem

    @property
    def suffix(self) -> str:
        return self.key.suffix

    @property
    def parent(self) -> Self:
        return replace(self, key=self.key.parent)

    def with_name(self, name: str) -> Self:
        return self.parent / name

    def resolve(self) -> Self:
        return self

    @property
    def filesystem(self) -> pyarrow.fs.FileSystem:
        credentials = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
        with self._naming_failures():
            return _connect(with_secrets(self.server), credentials, os.getpid())

    def exists(self) -> bool:
        return bool(self._type() != pyarrow.fs.FileType.NotFound)

    def is_file(self) -> bool:
        return bool(self._type() == pyarrow.fs.FileType.File)

    def is_dir(self) -> bool:
        return bool(self._type() == pyarrow.fs.FileType.Directory)

    def require_bucket(self) -> None:
        if not replace(self, key=PurePosixPath(*self.key.parts[:1])).exists():
            raise InputError(f"There is no bucket {self.server}. Create it, or check its name.")

    def glob(self, pattern: str) -> list[Self]:
        """Return what lies directly in this folder, and matches."""
        found = self._list(recursive=False)
        return [self._listed(info) for info in found if fnmatch.fnmatchcase(info.base_name, pattern)]

    def files(self) -> dict[Self, PurePosixPath]:
        """Return the objects at this key, below it, or that match it, with their paths below the match."""
        parts = self.key.parts
        fixed = next((at for at, part in enumerate(parts) if at and glob.has_magic(part)), len(parts))
        if fixed == len(parts) and self.is_file():
            return {self._listed(self.filesystem.get_file_info(str(self.key))): PurePosixPath()}
        found = {}
        for info in replace(self, key=PurePosixPath(*parts[:fixed]))._list(recursive=True):
            rest = _below_match(PurePosixPath(info.path).parts[fixed:], parts[fixed:])
            if info.is_file and rest is not None:
                found[self._listed(info)] = PurePosixPath(*rest)
        return found

    def open(self, mode: Literal["rb"] = "rb") -> IO[bytes]:
        with self._naming_failures():
            return self.filesystem.open_input_file(str(self.key))

    def read_bytes(self) -> bytes:
        with self._naming_failures(), self.open() as file:
            return file.read()

    def upload(self, file: Path) -> None:
        """Put a local file here. S3 shows an object only once it is whole."""
        with self._naming_failures():
            pyarrow.fs.copy_files(str(file), str(self.key), destination_filesystem=self.filesystem)

    def unlink(self, missing_ok: Literal[True]) -> None:
        if self.is_file():
            with self._naming_failures():
                self.filesystem.delete_file(str(self.key))

    def _type(self) -> pyarrow.fs.FileType:
        with self._naming_failures():
            return self.filesystem.get_file_info(str(self.key)).type

    def _list(self, recursive: bool) -> list[pyarrow.fs.FileInfo]:
        selector = pyarrow.fs.FileSelector(str(self.key), allow_not_found=True, recursive=recursive)
        with self._naming_failures():
            return list(self.filesystem.get_file_info(selector))

    def _listed(self, info: pyarrow.fs.FileInfo) -> Self:
        return replace(self, key=PurePosixPath(info.path), state=(info.size, info.mtime_ns))

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self)) from None
        except (OSError, pa.ArrowException) as error:
            # pyarrow quotes an address that it cannot parse, with its keys.
            reason = str(error).replace(with_secrets(self.server), self.server).rstrip(". ")
            raise InputError(f"Cannot use {self}: {reason}. {REMEDY}") from None


AnyPath: TypeAlias = Path | BucketPath


def as_path(place: str | os.PathLike[str] | BucketPath) -> AnyPath:
    if isinstance(place, BucketPath):
        return place
    return BucketPath.of(str(place)) if is_bucket(place) else Path(place)


@cache
def _connect(address: str, *_: object) -> pyarrow.fs.FileSystem:
    """Keep a client, with its connections, for as long as the environment and the process stay the same."""
    return pyarrow.fs.FileSystem.from_uri(address)[0]


def _below_match(parts: tuple[str, ...], pattern: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return the parts of a path below those that match a glob, or None. A wildcard skips hidden names."""
    if not pattern:
        return parts
    if pattern[0] == "**" and (rest := _below_match(parts, pattern[1:])) is not None:
        return rest
    if not parts or parts[0].startswith(".") or not fnmatch.fnmatchcase(parts[0], pattern[0]):
        return None
    return _below_match(parts[1:], pattern if pattern[0] == "**" else pattern[1:])
