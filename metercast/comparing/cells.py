"""A grid's YAML as its cells, each with all of its settings."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from datamodules.errors import InputError, suggest
from datamodules.messages import log_notes
from datamodules.settings import DEMO, absolute
from metercast.config.layers import Layer, layer_from, read_config, read_yaml
from metercast.config.variants import drop_foreign_settings, models_for
from metercast.training.trainers import MACHINE_SETTINGS

KEYS = ("base", "cross", "budget", "metric")
SET_BY_THE_GRID = ("ckpt_path", "trainer.default_root_dir")
NO_PART_OF_A_RESULT = {"wandb", "report", "data.cache", *(f"trainer.{name}" for name in MACHINE_SETTINGS)}
MOST_CELLS = 10_000
LONGEST_FOLDER_NAME = 100


@dataclass(frozen=True)
class Entry:
    label: str
    is_named: bool
    layer: Layer


@dataclass(frozen=True)
class Cell:
    entries: Mapping[str, Entry]
    """By axis."""
    layer: Layer

    @property
    def title(self) -> str:
        parts = (
            entry.label
            if entry.is_named or axis in ("model", "data.strategy")
            else f"{_short(axis)} {entry.label}"
            for axis, entry in self.entries.items()
        )
        return ", ".join(parts)

    @property
    def folder_name(self) -> str:
        """Where the title has to be changed for it, a hash keeps it apart from others."""
        name = self.title.replace(", ", "_").replace(" ", "-")
        safe = re.sub(r"[^\w.+-]+|^\W+", "", name)[:LONGEST_FOLDER_NAME]
        return (
            safe
            if safe == name
            else f"{safe[-LONGEST_FOLDER_NAME:]}-{hashlib.sha256(name.encode()).hexdigest()[:6]}".lstrip("-")
        )

    def record(self) -> dict[str, Any]:
        """The content of cell.json."""
        settings = {
            key: str(value) for key, value in self.layer.values.items() if key not in NO_PART_OF_A_RESULT
        }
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
    """Its `budget` and `metric`."""


def read_grid(path: Path, configs: Layer, flags: Layer) -> Grid:
    """Later wins: the base, the entries in the order of their axes, the `configs`, the flags.

    A crossed key is left out of the configs, as a data set's config is to serve any grid.
    """
    content = read_yaml(path, "--config", "grid", "base: and cross:")
    for key in content.keys() - set(KEYS):
        raise InputError(f"{path} has the key '{key}', which a grid has not. {suggest(str(key), KEYS)}")
    cross = content.get("cross")
    if not isinstance(cross, dict) or not cross:
        raise InputError(
            f"{path} crosses nothing. Add lists under cross:, such as model: [ProfileMLP, LinearRegression]."
        )
    base = Layer()
    for each in _listed(content.get("base")):
        base.stack(_layer(each, path))
    axes = {str(axis): _entries(str(axis), values, path) for axis, values in cross.items()}
    for axis in list(axes):
        if axis in flags.values or (axis == "model" and flags.model):
            log_notes([f"{axis} is given as a flag, so it is not crossed."])
            axes[axis] = [Entry(str(flags.model if axis == "model" else flags.values[axis]), False, Layer())]
    overrides = configs.copy()
    overrides.take(axes)
    if "model" in axes and overrides.model:
        base.stack(
            Layer(
                overrides.model, overrides.take([f"model.{key}" for key in overrides.section("model")]).values
            )
        )
        overrides.model = None
    overrides.stack(flags)
    cells: list[Cell] = []
    for entries in product(*axes.values()):
        cells += _with_folds(Cell(dict(zip(axes, entries, strict=True)), _stacked(base, entries, overrides)))
        if len(cells) > MOST_CELLS:
            raise InputError(
                f"{path} has more than {MOST_CELLS:,} cells. Cross less, or search with `metercast tune`."
            )
    if len({cell.folder_name.lower() for cell in cells}) < len(cells):
        raise InputError(f"{path} lists an entry twice. Give each a name or a value of its own.")
    return Grid(cells, {key: content[key] for key in ("budget", "metric") if key in content})


def _short(axis: str) -> str:
    return "seed" if axis == "seed_everything" else axis.rpartition(".")[2]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _layer(given: Any, grid: Path) -> Layer:
    """A config's path, or settings, which may stack on a `config`."""
    if not isinstance(given, dict):
        path = Path(str(given))
        return read_config(
            grid.parent / path if not path.exists() and (grid.parent / path).exists() else path
        )
    layer = Layer()
    for config in _listed(given.get("config")):
        layer.stack(_layer(config, grid))
    layer.stack(layer_from({key: value for key, value in given.items() if key not in ("name", "config")}))
    return layer


def _entries(axis: str, values: Any, grid: Path) -> list[Entry]:
    if not isinstance(values, list) or not values:
        raise InputError(f"In {grid}, {axis} must be a list with entries, such as [a, b].")
    entries = []
    for value in values:
        if not isinstance(value, dict):
            entries.append(
                Entry(
                    value if isinstance(value, str) else json.dumps(value, default=str),
                    False,
                    _layer({axis: value}, grid),
                )
            )
        elif value.get("name") in (None, ""):
            raise InputError(f"In {grid}, an entry of {axis} has settings but no name. Add name: to it.")
        else:
            entries.append(Entry(str(value["name"]), True, _layer(value, grid)))
    return entries


def _stacked(base: Layer, entries: tuple[Entry, ...], flags: Layer) -> Layer:
    """Settings made for one model never reach another. Of the others, each model takes those that it has."""
    layer, layers = Layer(), [base, *(entry.layer for entry in entries), flags]
    layer.model = next((each.model for each in reversed(layers) if each.model), None)
    for each in layers:
        is_for_another = each.model not in (None, layer.model)
        layer.values |= {
            key: value
            for key, value in each.values.items()
            if not is_for_another or not key.startswith("model.") or key == "model.quantiles"
        }
    if given := [key for key in SET_BY_THE_GRID if key in layer.values]:
        raise InputError(f"A grid takes no --{given[0]}. Leave it out: all goes to --output.")
    if any(entry.layer.model for entry in entries):
        own = {
            key: value
            for each in layers[1:]
            if each.model == layer.model
            for key, value in each.section("model").items()
        }
        dropped = drop_foreign_settings(layer, models_for(layer))
        # One that is written beside its model is a mistake, and stays to be refused.
        layer.values |= {f"model.{key}": value for key, value in own.items() if f"model.{key}" in dropped}
    return layer


def _with_folds(cell: Cell) -> Iterator[Cell]:
    folds = str(cell.layer.values.get("data.folds"))
    if (
        not folds.isdecimal()
        or not 1 < int(folds) <= MOST_CELLS
        or cell.layer.values.get("data.fold") is not None
    ):
        yield cell
        return
    for fold in range(1, int(folds) + 1):
        layer = Layer(cell.layer.model, {**cell.layer.values, "data.fold": fold})
        yield Cell({**cell.entries, "data.fold": Entry(str(fold), False, Layer())}, layer)
