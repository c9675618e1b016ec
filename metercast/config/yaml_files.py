"""Read the YAML files of settings: configs, grids and search spaces. Names and codes in them stay text."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from metercast.config.layers import Layer, layer_from
from metercast.config.options import COMMANDS
from metercast.datamodules.errors import InputError
from metercast.datamodules.limits import check_yaml
from metercast.datamodules.messages import Message
from metercast.datamodules.parsing import TEXT_LISTS, TEXT_TYPES, setting_of
from metercast.datamodules.settings import SETTINGS
from metercast.lightning_modules.migrations import CONFIG_VERSION, upgrade_config

MOST_YAML_BYTES = 2**24
WRAPPERS = ("init_args", "parameters", "value", "values", "base", "cross")
"""Keys of configs, grids and search spaces that are no part of a setting's name."""
FIELDS = [(f"data.{name}", entry) for name, entry in SETTINGS.items()]
FIELDS += [flag for kind in COMMANDS.values() for flag in kind.flags().items() if flag[0] != "config"]
TEXT_KEYS = {key for key, entry in FIELDS if entry.type in (*TEXT_TYPES, *TEXT_LISTS)}
TEXT_KEYS |= {"data.split", "trainer.default_root_dir", "name"}
"""YAML would read the meter 007 as 7, the country NO as false, and the time 10:00 as 600."""


def read_config(path: Path) -> Layer:
    layer = layer_from(read_yaml(path, "config", "config", "sections such as data: and model:"))
    return replace(layer, files=(str(find_shipped(path)),))


def find_shipped(path: Path) -> Path:
    """Return the path itself, or else the config or sweep of that name that comes with metercast."""
    package = Path(str(resources.files("metercast")))
    # A wheel has them inside the package, and a checkout beside it.
    homes = (package, package.parent) if path.parts[:1] in (("configs",), ("sweeps",)) else ()
    return next((found for found in (path, *(home / path for home in homes)) if found.is_file()), path)


def read_yaml(path: Path, key: str, kind: str, content: str) -> dict[str, Any]:
    """Read a versioned file of settings. Wherever one of the TEXT_KEYS stands in it, its values stay text."""
    path, remedy = find_shipped(path), Message("Check {setting}.", setting=setting_of(key))
    if not path.is_file():
        raise InputError(f"There is no {kind} file {path}. " + remedy)
    if path.stat().st_size > MOST_YAML_BYTES:
        raise InputError(f"{path} is beyond a {kind}'s limit of {MOST_YAML_BYTES // 2**20} MiB. " + remedy)
    try:
        settings = load_yaml(path.read_text(encoding="utf-8-sig"), str(path), "") or {}
    except UnicodeDecodeError:
        settings = None
    if not isinstance(settings, dict):
        raise InputError(f"{path} is not a {kind}. It must be YAML with {content}.")
    return upgraded(settings, str(path), kind)


def upgraded(settings: Mapping[str, Any], source: str, kind: str) -> dict[str, Any]:
    """Return settings in the present format, without their version."""
    if (version := settings.get("format_version", CONFIG_VERSION)) not in range(1, CONFIG_VERSION + 1):
        raise InputError(f"{source} comes from a newer metercast. Upgrade it to use this {kind}.")
    current = {key: value for key, value in settings.items() if key != "format_version"}
    upgrade_config(current, version)
    return current


def load_yaml(text: str, source: str, key: str) -> Any:
    check_yaml(text, source)
    try:
        loader = yaml.SafeLoader(text)
        node = loader.get_single_node()
        if node is None:
            return None
        _keep_as_text(node, key)
        return loader.construct_document(node)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark and not key else ""
        problem = getattr(error, "problem", None) or "unreadable characters"
        remedy = "Check its brackets and indents."
        raise InputError(f"{source}{place} is not valid YAML: {problem}. {remedy}") from None
    except ValueError as error:
        reason = str(error).partition(":")[0]
        raise InputError(f"{source} has an impossible date or number ({reason}). Correct it.") from None


def _keep_as_text(node: yaml.Node, key: str) -> None:
    if isinstance(node, yaml.MappingNode):
        if key in TEXT_KEYS and not any(name.value in WRAPPERS for name, _ in node.value):
            raise InputError(f"{key} takes text, but was given a mapping. Put the value in quotes.")
        for name, value in node.value:
            inner = key if name.value in WRAPPERS else f"{key}.{name.value}".lstrip(".")
            _keep_as_text(value, "data" if inner == "corpus" else inner)
    elif isinstance(node, yaml.SequenceNode):
        for entry in node.value:
            # A grid's named entry has whole keys, whatever its axis.
            names = [name.value for name, _ in entry.value] if isinstance(entry, yaml.MappingNode) else []
            _keep_as_text(entry, "" if "name" in names else key)
    elif key in TEXT_KEYS and not node.tag.endswith(":null"):
        node.tag = yaml.resolver.BaseResolver.DEFAULT_SCALAR_TAG
