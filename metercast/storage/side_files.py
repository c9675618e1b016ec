"""The files that a command writes beside its output, under names that the user did not choose.

Such a file is replaced or removed only if metercast wrote it. A hidden file beside the output records
their digests, so a file that the user has edited since counts as the user's.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from metercast.datamodules.buckets import AnyPath
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.storage.files import is_among, read_json, write_json

FORMAT_VERSION = 1
CHUNK = 2**24


@dataclass(frozen=True)
class SideFiles:
    output: AnyPath
    paths: Mapping[str, AnyPath]
    """Every file that can lie beside this output, by its kind."""
    inputs: Sequence[str]
    looks_written: Callable[[str], bool]
    """Tells by its content whether metercast wrote the file of a kind. It decides if there is no record."""

    def check(self, kinds: Collection[str]) -> None:
        """Refuse to write these kinds of file over an input, or over a file of the user's."""
        for kind in kinds:
            if (path := self.paths[kind]).exists() and not self._is_own(kind):
                problem = "is an input" if is_among(path, self.inputs) else "is not as metercast wrote it"
                raise InputError(
                    Message(
                        "{path} {problem}, and would be overwritten by the {kind} of {output}. "
                        "Move or rename it, or choose another {option.output}.",
                        path=path,
                        problem=problem,
                        kind=kind,
                        output=self.output.name,
                    )
                )

    @contextmanager
    def updating(self, kinds: Collection[str]) -> Iterator[None]:
        """Let the block write these kinds of file. If it succeeds, remove the earlier ones of other kinds."""
        self.check(kinds)
        stale = [kind for kind in self.paths if kind not in kinds and self._is_own(kind)]
        try:
            yield
            for kind in stale:
                self.paths[kind].unlink(missing_ok=True)
        finally:
            self._record([*kinds, *stale])

    @property
    def _record_file(self) -> AnyPath:
        return self.output.with_name(f".{self.output.name}.metercast")

    def _is_own(self, kind: str) -> bool:
        path = self.paths[kind]
        if not path.is_file() or is_among(path, self.inputs):
            return False
        try:
            digests = dict(read_json(self._record_file)["sha256"])
        except (OSError, ValueError, KeyError, TypeError):
            return self.looks_written(kind)
        return bool(digests.get(kind) == _digest(path))

    def _record(self, kinds: Collection[str]) -> None:
        self._record_file.unlink(missing_ok=True)  # No record is better than an outdated one.
        if any(path.exists() for path in self.paths.values()):
            digests = {kind: _digest(self.paths[kind]) for kind in kinds if self.paths[kind].is_file()}
            write_json(self._record_file, {"format_version": FORMAT_VERSION, "sha256": digests})


def _digest(path: AnyPath) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(CHUNK):
            digest.update(chunk)
    return digest.hexdigest()
