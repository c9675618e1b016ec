"""Configs as plain layers: a checkpoint's settings, then each --config file, then the flags.

They are stacked here, not by jsonargparse, because its YAML reading turns the meter 007 into 7 and the
country NO into False, and because it carries one model's settings over to another.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from metercast.config.run_config import OPTIONS
from metercast.datamodules.errors import InputError
from metercast.datamodules.limits import check_nesting, check_yaml
from metercast.datamodules.notes import log_notes
from metercast.datamodules.settings import NULLS, SETTINGS, Trait, convert_setting, settings_with
from metercast.lightning_modules.migrations import CONFIG_VERSION, upgrade_config

SECTIONS = ("data", "model", "trainer")
TEXT_KEYS = {f"data.{name}" for name, entry in SETTINGS.items() if re.search(r"\bstr\b", str(entry.type))}
TEXT_KEYS -= {"data.lookback", "data.horizon"}
TEXT_KEYS |= {name for name, entry in OPTIONS.items() if entry.type == str | None}
TEXT_KEYS |= {"plugin", "trainer.default_root_dir", "space", "storage", "study", "timeout", "agent_from"}
TEXT_KEYS |= {"budget", "name"}
MOST_YAML_BYTES = 2**24
HELP_FLAGS = ("-h", "--help", "--help_all")
WRAPPERS = ("init_args", "parameters", "value", "values", "base", "cross")
"""Keys of configs, grids and search spaces that are no part of a setting's name."""
LIST_KEYS = {f"data.{name}" for name, entry in SETTINGS.items() if "list" in str(entry.type)}
FlatSettings: TypeAlias = dict[str, Any]
"""Settings by dotted key, such as `model.learning_rate`."""


@dataclass
class Layer:
    """Settings by dotted key, and the model that its `model.*` keys are meant for, if it names one."""

    model: str | None = None
    values: FlatSettings = field(default_factory=dict)
    files: tuple[str, ...] = field(default=(), compare=False)
    """The YAML files that the settings were read from."""

    def set(self, key: str, value: Any) -> None:
        key = key.replace("model.init_args", "model").replace("data.init_args", "data")
        if key in ("model", "model.class_path") and isinstance(value, str):
            self.model = value
        elif key in SECTIONS and isinstance(value, dict):
            for name, entry in value.items():
                self.set(f"{key}.{name}", entry)
        elif key in SECTIONS:
            if value is not None:
                raise InputError(f"'{key}' must hold settings, as in --{key}.NAME VALUE, not {value!r}.")
        elif key in LIST_KEYS:
            self.values[key] = convert_setting(key.removeprefix("data."), value)
        else:
            check_nesting(value, f"--{key}")
            self.values[key] = value

    def stack(self, upper: "Layer") -> None:
        if upper.model and self.model and upper.model != self.model:
            if self.section("model"):
                log_notes([f"The settings given for {self.model} do not apply to {upper.model}."])
            self.values = {key: value for key, value in self.values.items() if not key.startswith("model.")}
        self.model = upper.model or self.model
        self.values.update(upper.values)
        self.files += upper.files

    def copy(self) -> "Layer":
        return Layer(self.model, dict(self.values), self.files)

    def take(self, keys: Iterable[str]) -> "Layer":
        """Remove these settings, and return them as a layer."""
        return Layer(values={key: self.values.pop(key) for key in keys if key in self.values})

    def section(self, name: str) -> dict[str, Any]:
        """Return the settings of one section, without its name in their keys."""
        dot = f"{name}."
        return {key.removeprefix(dot): value for key, value in self.values.items() if key.startswith(dot)}


def layer_from(config: Mapping[str, object]) -> Layer:
    layer = Layer()
    for key, value in config.items():
        if key != "format_version":
            layer.set(str(key), value)
    return layer


def read_arguments(args: Sequence[str], switches: Sequence[str]) -> tuple[Layer, list[str]]:
    """Return the stacked --config files under the flags, and the arguments that are left for the parser.

    `switches` are the flags that need no value.
    """
    files, flags, rest = split_arguments(args, switches)
    files.stack(flags)
    return files, rest


def split_arguments(args: Sequence[str], switches: Sequence[str]) -> tuple[Layer, Layer, list[str]]:
    """Read the arguments as `read_arguments` does, but keep the files and the flags apart."""
    files, flags, rest = Layer(), Layer(), []
    queue = list(args)
    while queue:
        argument = queue.pop(0)
        flag, has_value, text = argument.partition("=")
        key = "config" if flag == "-c" else flag.removeprefix("--")
        if key == flag and flag not in HELP_FLAGS:
            raise InputError(f"'{argument}' belongs to no flag. Settings are written like --data.path FILE.")
        if key in switches or flag in HELP_FLAGS:
            rest.append(argument)
            continue
        if not has_value and key == "refit" and (not queue or queue[0].startswith("-")):
            text = "true"
        elif not has_value:
            if not queue or queue[0].startswith("--"):
                raise InputError(f"{flag} needs a value, or is not a flag of this command. See --help.")
            text = queue.pop(0)
        if key.removeprefix("data.") in settings_with(Trait.STORED):
            raise InputError(
                f"There is no flag {flag}. A checkpoint and a run's config.yaml keep this setting."
            )
        if key == "config":
            files.stack(read_config(Path(text)))
        elif key == "plugin":
            flags.values.setdefault(key, []).append(text)
        elif key.startswith("data.") and key.endswith("+"):
            flags.values.setdefault(key, []).extend(convert_setting(key[len("data.") : -1], text) or ())
        elif key.endswith("+") or (key.startswith("trainer.") and key.count(".") > 1):
            rest.append(f"{flag}={text}")  # Appending and nested classes are jsonargparse's own syntax.
        else:
            flags.set(key, _flag_value(key, text))
    return files, flags, rest


def _flag_value(key: str, text: str) -> Any:
    if text in NULLS:
        return None
    if key in SECTIONS and text.startswith("{"):
        # A W&B agent prints a nested parameter as Python does.
        section = load_yaml(text, f"--{key}", key)
        return {name: None if value == "None" else value for name, value in section.items()}
    return text


def read_config(path: Path) -> Layer:
    layer = layer_from(read_yaml(path, "--config", "config", "sections such as data: and model:"))
    return replace(layer, files=(str(find_shipped(path)),))


def find_shipped(path: Path) -> Path:
    """Return the path itself, or else the config or sweep of that name that comes with metercast."""
    package = Path(str(resources.files("metercast")))
    # A wheel has them inside the package, and a checkout beside it.
    homes = (package, package.parent) if path.parts[:1] in (("configs",), ("sweeps",)) else ()
    return next((found for found in (path, *(home / path for home in homes)) if found.is_file()), path)


def read_yaml(path: Path, flag: str, kind: str, content: str) -> dict[str, Any]:
    """Read a versioned file of settings. Wherever one of the TEXT_KEYS stands in it, its values stay text."""
    path = find_shipped(path)
    if not path.is_file():
        raise InputError(f"There is no {kind} file {path}. Check {flag}.")
    if path.stat().st_size > MOST_YAML_BYTES:
        raise InputError(
            f"{path} is beyond a {kind}'s limit of {MOST_YAML_BYTES // 2**20} MiB. Check {flag}."
        )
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
