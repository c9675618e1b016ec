"""Settings as layers that stack: a checkpoint's, then each --config file, then the flags.

jsonargparse does not stack them, because it would carry one model's settings over to another.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from metercast.datamodules.errors import InputError
from metercast.datamodules.limits import check_nesting
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.parsing import setting_of
from metercast.datamodules.settings import SETTINGS, convert_setting, public

SECTIONS = ("data", "model", "trainer")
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
    class_flags: tuple[str, ...] = ()
    """Flags in jsonargparse's own syntax, such as --trainer.callbacks+=EarlyStopping, whose order matters."""

    def set(self, key: str, value: Any) -> None:
        value = public(value)
        key = key.replace("model.init_args", "model").replace("data.init_args", "data")
        if key in ("model", "model.class_path") and isinstance(value, str):
            self.model = value
        elif key in SECTIONS and isinstance(value, dict):
            for name, entry in value.items():
                self.set(f"{key}.{name}", entry)
        elif key in SECTIONS:
            if value is not None:
                raise InputError(f"'{key}' must hold settings by their names, not {value!r}.")
        elif key in LIST_KEYS:
            self.values[key] = convert_setting(key.removeprefix("data."), value)
        else:
            check_nesting(value, setting_of(key))
            self.values[key] = value

    def stack(self, upper: "Layer") -> None:
        if upper.model and self.model and upper.model != self.model:
            if self.section("model"):
                text = f"The settings given for {self.model} do not apply to {upper.model}."
                log_notes([Note("settings_dropped", text)])
            self.values = {key: value for key, value in self.values.items() if not key.startswith("model.")}
        self.model = upper.model or self.model
        self.values.update(upper.values)
        self.files += upper.files
        self.class_flags += upper.class_flags

    def copy(self) -> "Layer":
        return replace(self, values=dict(self.values))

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
