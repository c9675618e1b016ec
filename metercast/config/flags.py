"""From the words of a command line to Layers. Their values are still text, which a parser converts later.

argparse cannot do this step. Which flags exist depends on the model, which a later flag, a config or a
checkpoint may name, and argparse takes a value such as -33.87,151.21 for a flag.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from metercast.config.layers import Layer
from metercast.config.options import COMMANDS, FitOptions
from metercast.config.yaml_files import load_yaml, read_config
from metercast.datamodules.addresses import is_address, is_bucket
from metercast.datamodules.errors import InputError
from metercast.datamodules.parsing import NULLS, TEXT_LISTS
from metercast.datamodules.settings import Trait, convert_setting, settings_with

SHORT_FLAGS = {"-c": "--config", "-h": "--help"}
HELP_KEYS = ("help", "help_all")
WRITING_TABLES = ("predict", "test", "validate", "inspect", "monitor", "explain")


def read_arguments(command: str, args: Sequence[str]) -> Layer:
    """Return a command's --config files, stacked in their order, with its flags on top."""
    files, flags = split_arguments(command, args)
    files.stack(flags)
    return files


def split_arguments(command: str, args: Sequence[str]) -> tuple[Layer, Layer]:
    """Return a command's stacked --config files, and apart from them its flags."""
    kind, files, flags = COMMANDS[command], Layer(), Layer()
    types = {name: entry.type for name, entry in (FitOptions.flags() | kind.flags()).items()}
    queue = list(args)
    while queue:
        argument = queue.pop(0)
        flag, has_value, text = argument.partition("=")
        flag = SHORT_FLAGS.get(flag, flag)
        key = flag.removeprefix("--")
        if key == flag:
            if not kind.positional or flag.startswith("-"):
                raise InputError(f"'{argument}' belongs to no flag. Write settings like --data.path FILE.")
            key, text = kind.positional, argument
        elif not has_value:
            is_switch = types.get(key) in (bool, bool | None)
            if key in HELP_KEYS or (is_switch and (not queue or queue[0].startswith("-"))):
                text = "true"
            elif not queue or queue[0].startswith("--"):
                raise InputError(f"{flag} needs a value, or is not a flag of this command. See --help.")
            else:
                text = queue.pop(0)
        if key == "config":
            files.stack(read_config(Path(text)))
        elif types.get(key) in TEXT_LISTS:
            flags.values.setdefault(key, []).append(text)
        else:
            _set_flag(flags, key, text)
    _check_addresses(command, files.values | flags.values)
    return files, flags


def _check_addresses(command: str, values: Mapping[str, object]) -> None:
    """Refuse an address where only a path serves, as it would be taken for the name of a folder."""
    for key in ("output", "trainer.default_root_dir", "data.cache", "ckpt_path", "init_from"):
        place, is_table = values.get(key), key == "output" and command in WRITING_TABLES
        if is_address(place) and not (is_table and (is_bucket(place) or command == "predict")):
            wanted = "a path or an s3:// address" if is_table else "a path on this machine"
            raise InputError(f"In {command}, --{key} takes {wanted}, not {place}.")


def _set_flag(flags: Layer, key: str, text: str) -> None:
    section, _, name = key.partition(".")
    if section == "data" and name in settings_with(Trait.STORED):
        raise InputError(f"There is no flag --{key}. Only checkpoints and their configs hold this setting.")
    if section == "data" and name.endswith("+"):
        flags.values.setdefault(key, []).extend(convert_setting(name[:-1], text) or ())
    elif name.endswith("+") or (section == "trainer" and "." in name):
        flags.class_flags += (f"--{key}={text}",)
    elif key in ("data", "model", "trainer") and text.startswith("{"):
        # A W&B agent prints a nested parameter as Python does.
        entries = load_yaml(text, f"--{key}", key).items()
        flags.set(key, {name: None if value == "None" else value for name, value in entries})
    else:
        flags.set(key, None if text in NULLS else text)
