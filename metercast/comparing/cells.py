"""A grid's YAML as its cells, each with all of its settings."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from metercast.config.layers import Layer, layer_from
from metercast.config.variants import drop_foreign_settings, for_any_model, models_for
from metercast.config.yaml_files import read_config, read_yaml
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.settings import DEMO, absolute, public
from metercast.training.trainers import MACHINE_SETTINGS

KEYS = ("base", "cross", "budget", "metric")
SET_BY_THE_GRID = ("ckpt_path", "trainer.default_root_dir")
NO_PART_OF_A_RESULT = {"wandb", "report", "data.cache", *(f"trainer.{name}" for name in MACHINE_SETTINGS)}
MOST_CELLS = 10_000
LONGEST_FOLDER_NAME = 100


@dataclass(frozen=True)
class AxisEntry:
    label: str
    is_named: bool = False
    layer: Layer = field(default_factory=Layer)

    def title(self, axis: str) -> str:
        if self.is_named or axis in ("model", "data.strategy"):
            return self.label
        return f"{'seed' if axis == 'seed_everything' else axis.rpartition('.')[2]} {self.label}"


@dataclass(frozen=True)
class Cell:
    entries: Mapping[str, AxisEntry]
    """The cell's entry on each axis."""
    layer: Layer

    @property
    def title(self) -> str:
        return ", ".join(entry.title(axis) for axis, entry in self.entries.items())

    @property
    def folder_name(self) -> str:
        """The title as a file name. If characters have to be dropped, a hash keeps the name unique."""
        name = self.title.replace(", ", "_").replace(" ", "-")
        safe = re.sub(r"[^\w.+-]+|^\W+", "", name)[:LONGEST_FOLDER_NAME]
        digest = hashlib.sha256(name.encode()).hexdigest()[:6]
        return safe if safe == name else f"{safe}-{digest}".lstrip("-")

    def record(self) -> dict[str, object]:
        """Return the content of cell.json."""
        values = self.layer.values
        settings = {key: str(values[key]) for key in values if key not in NO_PART_OF_A_RESULT}
        if settings.get("data.path", DEMO) != DEMO:
            settings["data.path"] = absolute(settings["data.path"])
        return {
            "format_version": 1,
            "labels": {axis: entry.label for axis, entry in self.entries.items()},
            "names": {axis: entry.label for axis, entry in self.entries.items() if entry.is_named},
            "settings": {"model": self.layer.model, **settings},
        }


@dataclass(frozen=True)
class Grid:
    cells: list[Cell]
    options: dict[str, Any]
    """The `budget` and `metric` that the grid's file sets."""


def read_grid(path: Path, configs: Layer, flags: Layer) -> Grid:
    """Read a grid. Its cells stack the base, their entries in the order of the axes, `configs` and `flags`.

    A crossed key is left out of the configs, as a data set's config is to serve any grid.
    """
    content = read_yaml(path, "config", "grid", "base: and cross:")
    for key in content.keys() - set(KEYS):
        raise InputError(f"{path} has the key '{key}', which a grid has not. {suggest(str(key), KEYS)}")
    cross = content.get("cross")
    if not isinstance(cross, dict) or not cross:
        example = "model: [ProfileMLP, LinearRegression]"
        raise InputError(f"{path} crosses nothing. Add lists under cross:, such as {example}.")
    base = _read_layers(content.get("base"), path)
    base.files += (str(path),)
    axes = {str(axis): _read_axis(str(axis), values, path) for axis, values in cross.items()}
    for axis in list(axes):
        if axis in flags.values or (axis == "model" and flags.model):
            log_notes([Note("not_crossed", f"{axis} is given as a flag, so it is not crossed.")])
            axes[axis] = [AxisEntry(str(flags.model if axis == "model" else flags.values[axis]))]
    overrides = configs.copy()
    overrides.take(axes)
    if "model" in axes and overrides.model:
        for_model = overrides.take([key for key in overrides.values if key.startswith("model.")])
        base.stack(Layer(overrides.model, for_model.values))
        overrides.model = None
    overrides.stack(flags)
    cells: list[Cell] = []
    for entries in product(*axes.values()):
        cells += _with_folds(Cell(dict(zip(axes, entries, strict=True)), _stacked(base, entries, overrides)))
        if len(cells) > MOST_CELLS:
            remedy = "Cross less, or search with `metercast tune`."
            raise InputError(f"{path} has more than {MOST_CELLS:,} cells. {remedy}")
    if len({cell.folder_name.lower() for cell in cells}) < len(cells):
        raise InputError(f"{path} lists an entry twice. Give each a name or a value of its own.")
    return Grid(cells, {key: content[key] for key in ("budget", "metric") if key in content})


def _read_layers(given: Any, grid: Path) -> Layer:
    """Stack a list of configs. A single one needs no list."""
    layer = Layer()
    for config in given if isinstance(given, list) else [] if given is None else [given]:
        layer.stack(_read_layer(config, grid))
    return layer


def _read_layer(given: Any, grid: Path) -> Layer:
    """Read a config that is given as a path, or as settings, which may stack on a `config` of their own."""
    if not isinstance(given, dict):
        path, beside_grid = Path(str(given)), grid.parent / str(given)
        return read_config(beside_grid if not path.exists() and beside_grid.exists() else path)
    layer = _read_layers(given.get("config"), grid)
    layer.stack(layer_from({key: value for key, value in given.items() if key not in ("name", "config")}))
    return layer


def _read_axis(axis: str, values: Any, grid: Path) -> list[AxisEntry]:
    if not isinstance(values, list) or not values:
        raise InputError(f"In {grid}, {axis} must be a list with entries, such as [a, b].")
    entries = []
    for value in values:
        if not isinstance(value, dict):
            value = public(value)
            label = value if isinstance(value, str) else json.dumps(value, default=str)
            entries.append(AxisEntry(label, False, _read_layer({axis: value}, grid)))
        elif value.get("name") in (None, ""):
            raise InputError(f"In {grid}, an entry of {axis} has settings but no name. Add name: to it.")
        else:
            entries.append(AxisEntry(str(value["name"]), True, _read_layer(value, grid)))
    return entries


def _stacked(base: Layer, entries: tuple[AxisEntry, ...], flags: Layer) -> Layer:
    """Stack a cell's settings. A model takes none made for another, and of the rest those that it has."""
    layers = [base, *(entry.layer for entry in entries), flags]
    layer = Layer(next((source.model for source in reversed(layers) if source.model), None))
    for source in layers:
        layer.files += source.files
        layer.class_flags += source.class_flags
        layer.values |= source.values if source.model in (None, layer.model) else for_any_model(source).values
    if given := [key for key in SET_BY_THE_GRID if key in layer.values]:
        raise InputError(f"A grid takes no --{given[0]}. Leave it out: all goes to --output.")
    if any(entry.layer.model for entry in entries):
        dropped = drop_foreign_settings(layer, models_for(layer))
        # A setting that is written beside its model is a mistake, and stays to be refused.
        for source in layers[1:]:
            if source.model == layer.model:
                layer.values |= {key: value for key, value in source.values.items() if key in dropped}
    return layer


def _with_folds(cell: Cell) -> Iterator[Cell]:
    folds, chosen = str(cell.layer.values.get("data.folds")), cell.layer.values.get("data.fold")
    if not folds.isdecimal() or not 1 < int(folds) <= MOST_CELLS or chosen is not None:
        yield cell
        return
    for fold in range(1, int(folds) + 1):
        layer = replace(cell.layer, values={**cell.layer.values, "data.fold": fold})
        yield Cell({**cell.entries, "data.fold": AxisEntry(str(fold))}, layer)
