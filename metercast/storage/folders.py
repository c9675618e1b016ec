"""Output folders, in which a command writes files under fixed names, perhaps beside the user's own."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from metercast.datamodules.addresses import is_address
from metercast.datamodules.buckets import AnyPath
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting, Text
from metercast.storage.files import OUTPUT, is_among, lies_within, nearest_existing

LOCK_FILE = ".lock"
LOCK_TIMEOUT_SECONDS = 1
"""How long to wait for a lock, as a process that only looks whether it is free holds it for a moment."""


class FolderInUse(InputError):
    """Another command is writing to the folder, or has left its run there."""


@contextmanager
def locked(folder: Path, setting: Setting | str) -> Iterator[None]:
    """Keep other commands out of a folder. The system frees the lock when its holder is killed."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / LOCK_FILE, timeout=LOCK_TIMEOUT_SECONDS))
        except Timeout:
            problem = f"Another command is writing to {folder}. Wait for it"
            raise FolderInUse(or_choose_another(problem, setting)) from None
        yield


def check_overwrites(
    files: Iterable[AnyPath], inputs: Sequence[str], setting: Setting | str, are_ours: bool
) -> None:
    """Refuse to write over an input, and over any file unless the same command has left those there."""
    for file in (file for file in files if file.exists()):
        if (is_input := is_among(file, inputs)) or not are_ours:
            problem = f"{file} {'is an input' if is_input else 'exists already'}, and would be overwritten."
            raise InputError(or_choose_another(f"{problem} Move or rename it", setting))


def check_results_folder(
    folder: AnyPath, names: Sequence[str], inputs: Sequence[str], ours: tuple[str, str]
) -> None:
    """Refuse an output folder in which the files `names` would replace the user's.

    `ours` is the name of one of them and the text that it starts with, which mark earlier results.
    """
    if not (nearest := nearest_existing(folder)).is_dir():
        raise InputError(
            Message.of(OUTPUT, f" {folder} cannot be a folder, as {nearest} is a file. Choose another.")
        )
    if lies_within(folder, inputs):
        raise InputError(
            Message.of(OUTPUT, f" {folder} would be read as data next time. Choose another folder.")
        )
    are_ours = starts_with(folder / ours[0], ours[1])
    check_overwrites([folder / name for name in names], inputs, OUTPUT, are_ours)


def check_removable(folder: Path, inputs: Sequence[str], setting: Setting | str, is_ours: bool) -> None:
    """Refuse a folder that the command may have to delete, if it holds anything of the user's."""
    for source in inputs:
        if not is_address(source) and lies_within(Path(source).expanduser(), [str(folder)]):
            raise InputError(f"{source} is an input, but {folder} may be replaced. Copy it elsewhere.")
    if not is_ours and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        problem = f"{folder} exists already, and would be replaced. Move it"
        raise InputError(or_choose_another(problem, setting))


def or_choose_another(remedy: Text, setting: Setting | str) -> Message:
    """End a remedy with the other way out, which is to change a setting."""
    return Message.of(remedy, ", or choose another ", setting, ".")


def starts_with(file: AnyPath, text: str) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return content.read(len(text)) == text.encode()
