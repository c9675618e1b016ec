"""Output folders, in which a command writes files under fixed names, perhaps beside the user's own."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from metercast.datamodules.errors import InputError
from metercast.datamodules.settings import absolute

LOCK_FILE = ".lock"
SECONDS_FOR_A_LOOK = 1
"""How long to wait for a lock, as a process that only looks whether it is free holds it for a moment."""


class FolderInUse(InputError):
    """Another command is writing to the folder, or has left its run there."""


@contextmanager
def locked(folder: Path, flag: str) -> Iterator[None]:
    """Keep other commands out of a folder. The system frees the lock when its holder is killed."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / LOCK_FILE, timeout=SECONDS_FOR_A_LOOK))
        except Timeout:
            remedy = f"Wait for it, or choose another {flag}."
            raise FolderInUse(f"Another command is writing to {folder}. {remedy}") from None
        yield


def check_overwrites(files: Iterable[Path], inputs: Sequence[str], flag: str, are_ours: bool) -> None:
    """Refuse to write over an input, and over any file unless the same command has left those there."""
    for file in filter(Path.exists, files):
        remedy = f"Move or rename it, or choose another {flag}."
        if is_among(file, inputs):
            raise InputError(f"{file} is an input, and would be overwritten. {remedy}")
        if not are_ours:
            raise InputError(f"{file} exists already, and would be overwritten. {remedy}")


def check_results_folder(
    folder: Path, names: Sequence[str], inputs: Sequence[str], ours: tuple[str, str]
) -> None:
    """Refuse an --output for these files. Earlier results are told by one of them, and by how it starts."""
    nearest = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"--output {folder} cannot be a folder, as {nearest} is a file. Choose another.")
    if any(folder.resolve().is_relative_to(absolute(source)) for source in inputs):
        raise InputError(f"--output {folder} would be read as data next time. Choose another folder.")
    are_ours = starts_with(folder / ours[0], ours[1])
    check_overwrites([folder / name for name in names], inputs, "--output", are_ours)


def check_removable(folder: Path, inputs: Sequence[str], flag: str, is_ours: bool) -> None:
    """Refuse a folder that the command may have to delete, if it holds anything of the user's."""
    for source in inputs:
        if Path(absolute(source)).is_relative_to(folder.resolve()):
            raise InputError(f"{source} is an input, but {folder} may be replaced. Copy it elsewhere.")
    if not is_ours and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(
            f"{folder} exists already, and would be replaced. Move it, or choose another {flag}."
        )


def is_among(file: Path, inputs: Sequence[str]) -> bool:
    """Return whether a file is one of the inputs, under any name."""
    sources = (Path(source).expanduser() for source in inputs)
    return file.exists() and any(source.exists() and file.samefile(source) for source in sources)


def starts_with(file: Path, text: str) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return content.read(len(text)) == text.encode()
