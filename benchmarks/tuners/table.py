"""The table of one space: a CSV file with a row per training, and a JSON file with the tasks' traits."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fleets import ROOT
from metercast.config.layers import FlatSettings
from metercast.datamodules.preparation.splits import Part
from metercast.hpo.rl.policy import Range
from metercast.hpo.spaces.space import Space, read_space
from metercast.lightning_modules.catalogue import DEFAULT_MODEL
from metercast.lightning_modules.neural import VALIDATIONS_PER_BUDGET
from metercast.storage.files import write_text

FOLDER = Path(__file__).with_name("tables")
FORMAT_VERSION = 1
FEWEST_SETTINGS = 8
PARTS: tuple[Part, ...] = ("validation", "test")
VALIDATIONS = VALIDATIONS_PER_BUDGET
"""A search's steps are counted in the stretches between them: a whole training has this many."""
CURVE = [f"curve_{number + 1}" for number in range(VALIDATIONS)]


@dataclass(frozen=True)
class Table:
    """The trainings of the same settings on some tasks. Setting 0 is the defaults."""

    space: Space
    tasks: list[str]
    traits: list[dict[str, float]]
    settings: list[FlatSettings]
    curves: np.ndarray
    """[tasks, settings, validations]: the least validation error so far, which is what a pruner is told."""
    lengths: np.ndarray
    """[tasks, settings]: the validations until the training ended, stopped early or diverged."""
    validation: np.ndarray
    """[tasks, settings]: the final error, which is infinite after a divergence."""
    test: np.ndarray

    def of(self, tasks: Sequence[int]) -> "Table":
        arrays: dict[str, Any] = {
            name: array[list(tasks)] for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        return replace(
            self, tasks=[self.tasks[at] for at in tasks], traits=[self.traits[at] for at in tasks], **arrays
        )

    @property
    def model(self) -> str:
        return str(self.space.fixed.get("model", DEFAULT_MODEL))

    @property
    def ranges(self) -> dict[str, Range]:
        """A setting whose values differ by a factor of four or more lies on a logarithmic scale."""
        limits = {name: (min(p.extremes), max(p.extremes)) for name, p in self.space.parameters.items()}
        return {name: Range(low, high, high >= 4 * low > 1e-6) for name, (low, high) in limits.items()}


class TableFiles:
    def __init__(self, name: str, folder: Path = FOLDER) -> None:
        self.space = read_space(ROOT / "sweeps" / f"{name}.yaml")
        self._rows, self._facts = folder / f"{name}.csv", folder / f"{name}.json"
        self.facts: dict[str, Any] = {"format_version": FORMAT_VERSION, "traits": {}}
        if self._facts.exists():
            self.facts = json.loads(self._facts.read_text())
        if self.facts["format_version"] != FORMAT_VERSION:
            raise SystemExit(f"{self._facts} has another format. Fill a new table with --tables FOLDER.")

    @property
    def rows(self) -> pd.DataFrame:
        columns = ["task", "setting", *self.space.parameters, *PARTS, *CURVE]
        return pd.read_csv(self._rows) if self._rows.exists() else pd.DataFrame(columns=columns)

    def save_facts(self) -> None:
        write_text(self._facts, json.dumps(self.facts, indent=1) + "\n")

    def append(self, task: str, number: int, settings: FlatSettings, entry: dict[str, Any]) -> None:
        curve = dict(zip(CURVE, entry["curve"], strict=False))
        row = {"task": task, "setting": number, **settings} | {str(part): entry[part] for part in PARTS}
        pd.DataFrame([row | curve], columns=[*row, *CURVE]).to_csv(
            self._rows, mode="a", header=not self._rows.exists(), index=False, float_format="%.5g"
        )

    def table(self, tasks: Sequence[str]) -> Table:
        """Return the settings that all of these tasks have, up to the first that one of them lacks."""
        rows = self.rows.set_index(["task", "setting"])
        size = next(number for number in count() if any((task, number) not in rows.index for task in tasks))
        if size < FEWEST_SETTINGS:
            raise SystemExit(f"{self._rows} has only {size} settings for some tasks. Run `fill` first.")
        rows = rows.loc[pd.MultiIndex.from_product([tasks, range(size)])]
        curves = rows[CURVE].to_numpy().reshape(len(tasks), size, -1)
        validation, test = (rows[part].fillna(np.inf).to_numpy().reshape(len(tasks), size) for part in PARTS)
        return Table(
            self.space,
            list(tasks),
            [self.facts["traits"][task] for task in tasks],
            rows[list(self.space.parameters)].head(size).to_dict("records"),
            np.fmin.accumulate(curves, axis=-1),
            np.isfinite(curves).sum(axis=-1).clip(min=1),
            validation,
            test,
        )
