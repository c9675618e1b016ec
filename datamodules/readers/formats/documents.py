"""From a file, a folder or a glob to the contents of files, unpacked within limits."""

import glob
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Self

from metercast.datamodules.addresses import is_address, is_bucket, is_database
from metercast.datamodules.buckets import AnyPath, BucketPath, as_path
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats import parquet
from metercast.datamodules.readers.table import NotReadings, Source
from metercast.datamodules.settings import Frame

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xml")
SUFFIXES = [*TEXT_SUFFIXES, ".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".ods", ".gz", ".zip"]
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
MOST_UNPACKED_BYTES = 8 * 2**30
MOST_UNPACKED_PER_PACKED = 200
ALWAYS_UNPACKED_BYTES = 32 * 2**20
MOST_MEMBERS = 100_000
DEEPEST_NESTING = 3
CHUNK = 2**24


@dataclass(frozen=True)
class Document:
    source: Source
    content: bytes


class Upload(Frame):
    """Files in memory, in the place of a path. They are read as a folder of them would be."""

    files: dict[str, bytes]
    most_unpacked: int
    """How many bytes all the files together may unpack to."""

    @classmethod
    def of_files(cls, files: Iterable[tuple[str, bytes]], most_unpacked: int) -> Self:
        named: dict[str, bytes] = {}
        for name, content in files:
            path = PurePosixPath(PureWindowsPath(name).name or "upload")
            # Browsers send only the last part of a path, so two files may have one name.
            named[f"{path.stem} ({len(named) + 1}){path.suffix}" if path.name in named else path.name] = (
                content
            )
        upload = cls(list_names(named, 3))
        upload.files, upload.most_unpacked = named, most_unpacked
        return upload


class Partitions(str):
    """A folder's path that stands for only some of its files."""

    files: list[AnyPath]

    @classmethod
    def of(cls, path: str, files: list[AnyPath]) -> Self:
        partitions = cls(path)
        partitions.files = files
        return partitions


class Allowance:
    """What a file or an upload may unpack to, over all of its members and levels."""

    def __init__(self, path: str, limit: int, whole: "Allowance | None" = None) -> None:
        self._path, self._limit, self.whole = path, limit, whole
        self._bytes = self._members = 0

    def spend(self, size: int, members: int = 0) -> None:
        self._bytes, self._members = self._bytes + size, self._members + members
        if self.whole:
            self.whole.spend(size, members)
        if self._bytes > self._limit or self._members > MOST_MEMBERS:
            raise InputError(
                f"{self._path} unpacks to more than the limit: {self._limit / 2**20:,.0f} MiB in "
                f"{MOST_MEMBERS:,} files. If you trust it, unpack it yourself, or save it as CSV."
            )


def find_files(path: str) -> list[AnyPath]:
    """Return the file itself, or the visible files of a folder or a glob, in natural order."""
    if isinstance(path, Partitions):
        return path.files
    if is_database(path):
        return []
    if isinstance(place := as_path(path), BucketPath):
        return sorted((file for file, rest in place.files().items() if _is_visible(rest)), key=natural_order)
    given = place.expanduser()
    if given.exists() and not given.is_dir():
        return [given]
    matches = [given] if given.is_dir() else map(Path, glob.glob(str(given), recursive=True))  # noqa: PTH207
    found = set[AnyPath]()
    for match in matches:
        inside = match.rglob("*") if match.is_dir() else [match]
        found |= {file for file in inside if file.is_file() and _is_visible(file.relative_to(match))}
    return sorted(found, key=natural_order)


def own_files(path: str, others: Collection[str]) -> list[AnyPath]:
    """Return the files at a path, except those at `others`: the paths that other settings name."""
    if len(files := find_files(path)) < 2:
        return files
    alike = (other for other in others if other != path and is_address(other) == is_address(path))
    taken = {file.resolve() for other in alike for file in find_files(other)}
    return [file for file in files if file.resolve() not in taken] or files


def find_sources(
    path: str, setting: str, conventions: Conventions, others: Collection[str] = ()
) -> list[Source | NotReadings]:
    """List the `own_files` at a path as sources."""
    if not (files := own_files(path, others)):
        if is_bucket(path):
            BucketPath.of(path).require_bucket()
        what = f"The folder {path} is empty" if Path(path).is_dir() else f"There is no file {path}"
        raise InputError(Message.of(f"{what}. Check ", Setting(setting), "."))
    places = {file: file.key if isinstance(file, BucketPath) else file.absolute() for file in files}
    root = os.path.commonpath([place.parent for place in places.values()])
    unknown = dict.fromkeys(file for file in files if len(files) > 1 and not _has_table_suffix(file))
    known = [file for file in files if file not in unknown]
    sources = [Source(str(file), _label(places[file].relative_to(root)), conventions) for file in known]
    return [*sources, *(_unknown_kind(str(file)) for file in unknown)]


def open_file(source: Source) -> Iterator[Document | NotReadings]:
    return _open(Document(source, as_path(source.path).read_bytes()))


def open_upload(upload: Upload, conventions: Conventions) -> Iterator[Document | NotReadings]:
    whole = Allowance(str(upload), upload.most_unpacked)
    for name in sorted(upload.files, key=natural_order):
        if len(upload.files) > 1 and not _has_table_suffix(PurePath(name)):
            yield _unknown_kind(name)
        else:
            yield from _open(
                Document(Source(name, _label(PurePath(name)), conventions), upload.files[name]), whole
            )


def _open(document: Document, whole: Allowance | None = None) -> Iterator[Document | NotReadings]:
    limit = max(ALWAYS_UNPACKED_BYTES, MOST_UNPACKED_PER_PACKED * len(document.content))
    return _unpack(document, Allowance(document.source.path, min(MOST_UNPACKED_BYTES, limit), whole), depth=0)


def _unpack(document: Document, allowance: Allowance, depth: int) -> Iterator[Document | NotReadings]:
    source, is_gzip = document.source, document.content.startswith(b"\x1f\x8b")
    if not is_gzip and not document.content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if allowance.whole and document.content.startswith(parquet.MAGIC):
            allowance.whole.spend(parquet.unpacked_size(source, document.content))
        yield document
        return
    if depth >= DEEPEST_NESTING:
        raise InputError(f"{source.path} lies within {depth} archives, the limit. Unpack them first.")
    try:
        if is_gzip:
            content = _read_within(gzip.GzipFile(fileobj=io.BytesIO(document.content)), allowance)
            yield from _unpack(Document(source, content), allowance, depth + 1)
        else:
            yield from _unpack_zip(document, allowance, depth)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError, ValueError):
        raise InputError(f"{source.path} is a damaged or incomplete archive. Download it again.") from None


def _unpack_zip(document: Document, allowance: Allowance, depth: int) -> Iterator[Document | NotReadings]:
    source, archive = document.source, zipfile.ZipFile(io.BytesIO(document.content))
    # zipfile never returns more than a member's stated size, so the statement can be trusted.
    allowance.spend(sum(member.file_size for member in archive.infolist()), len(archive.infolist()))
    if not WORKBOOK_PARTS.isdisjoint(archive.namelist()):
        yield document
        return
    files = [member for member in archive.infolist() if not member.is_dir()]
    members = [member for member in files if _is_visible(PurePosixPath(member.filename))]
    if not members:
        yield NotReadings(f"{source.path} is an empty archive. Export it again with its readings.")
    for member in sorted(members, key=lambda member: natural_order(member.filename)):
        name, path = PurePosixPath(member.filename), f"{source.path}/{member.filename}"
        if member.flag_bits & 1:
            raise InputError(f"{source.path} needs a password. Unpack it first.")
        if len(members) > 1 and not _has_table_suffix(name):
            yield _unknown_kind(path)
            continue
        label = f"{source.label}/{_label(name)}" if len(members) > 1 else source.label
        inner = Document(Source(path, label, source.conventions), archive.read(member))
        yield from _unpack(inner, allowance, depth + 1)


def _read_within(stream: gzip.GzipFile, allowance: Allowance) -> bytes:
    chunks = []
    while chunk := stream.read(CHUNK):
        allowance.spend(len(chunk))
        chunks.append(chunk)
    return b"".join(chunks)


def _has_table_suffix(path: PurePath | BucketPath) -> bool:
    return path.suffix.lower() in ("", *SUFFIXES)


def _unknown_kind(path: str) -> NotReadings:
    return NotReadings(f"{path} is not named like a table. If it is one, give it a suffix such as .csv.")


def _is_visible(relative: PurePath) -> bool:
    return not any(part.startswith((".", "~$", "__MACOSX", "_SUCCESS")) for part in relative.parts)


def _label(relative: PurePath) -> str:
    while relative.suffix.lower() in SUFFIXES:
        relative = relative.with_suffix("")
    return relative.as_posix()


def natural_order(name: object) -> list[tuple[int, str]]:
    return [(int(digits or 0), text) for digits, text in re.findall(r"(\d{0,18})(\D*)", str(name))]
