"""Fill the table: train each setting to the end on each task, as a trial of `tune` would."""

import gc
import hashlib
import math
import time
from collections.abc import Iterator, Mapping
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from scipy.stats import qmc

import metercast
from benchmarks.fleets import ROOT
from benchmarks.tuners.lockstep import Lockstep
from benchmarks.tuners.table import PARTS, TableFiles
from benchmarks.tuners.tasks import JUDGING, LEARNING
from metercast.config.layers import FlatSettings, layer_from
from metercast.config.lightning_cli import resolve
from metercast.datamodules.notes import silenced
from metercast.datamodules.preparation.splits import Part
from metercast.hpo.rl.bins import Bins
from metercast.hpo.rl.learned import task_traits
from metercast.hpo.spaces.space import Space
from metercast.lightning_modules.arguments import default_arguments
from metercast.lightning_modules.calibration import trust_in_validation
from metercast.lightning_modules.catalogue import models
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.models.blend import Blend, best_weights, default_members
from metercast.lightning_modules.neural import Diverged
from metercast.lightning_modules.pretrained.weights import LATEST, read_weights
from metercast.training.fitting import open_training
from metercast.training.trainers import quiet_lightning
from metercast.training.training import run_trainer

SAME_ERROR = 0.01
AT_ONCE = {"transformer": 96, "default": 1}
"""The settings that all tasks get before any gets more. Transformers are cheaper in numbers."""


def fill(name: str, data: Path, folder: Path, size: int) -> None:
    """Extend a space's table to this many settings, one after the other over all tasks."""
    files = TableFiles(name, folder)
    stored = files.rows.set_index(["task", "setting"])["validation"]
    defaults, *others = islice(settings_in_turn(files.space), size)
    files.facts.setdefault("made_with", _versions())
    with quiet_lightning(), silenced(), TemporaryDirectory() as readings:
        tasks = {}
        for task in (*LEARNING, *JUDGING):
            trainings = tasks[task.fleet] = Trainings(
                task.settings(name, data, Path(readings)), files.space.score
            )
            entry, known = trainings.entry(defaults), stored.get((task.fleet, 0))
            if known is None:
                files.facts["traits"][task.fleet] = task_traits(trainings.config, trainings.data)
                files.save_facts()
                files.append(task.fleet, 0, defaults, entry)
            elif not math.isclose(entry["validation"], known, rel_tol=SAME_ERROR):
                problem = f"The defaults now err otherwise on {task.fleet}, so the model has changed."
                raise SystemExit(f"{problem} Fill a new table with --tables FOLDER.")
        for first in range(1, size, AT_ONCE[name]):
            numbers = range(first, min(first + AT_ONCE[name], size))
            for fleet, trainings in tasks.items():
                missing = {number: others[number - 1] for number in numbers if (fleet, number) not in stored}
                for number, entry in trainings.entries(missing):
                    files.append(fleet, number, missing[number], entry)
            print(f"{name}: {numbers.stop} settings after {time.process_time():.0f} s of CPU", flush=True)


def _versions() -> dict[str, str]:
    path = ROOT / "lightning_modules" / "pretrained" / f"{read_weights(LATEST).name}.pt"
    weights = f"{path.stem}, SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()[:16]}"
    return {"metercast": metercast.__version__, "torch": torch.__version__, "weights": weights}


def settings_in_turn(space: Space) -> Iterator[FlatSettings]:
    """Yield the defaults, and then Sobol's sequence, of which any beginning covers the space evenly."""
    defaults = default_arguments(models()[space.fixed.get("model", default_members()[0])])
    yield {name: defaults[name.removeprefix("model.")] for name in space.parameters}
    sequence = qmc.Sobol(len(space.parameters), seed=0)
    for _ in count():
        settings = {}
        for (name, parameter), share in zip(space.parameters.items(), sequence.random(1)[0], strict=True):
            value = parameter.value(Bins(parameter.drawn_from).quantile(float(share)))
            settings[name] = float(f"{value:.3g}") if isinstance(value, float) else value
        yield settings


class Curve(Callback):
    """Records what the pruner of a trial is told."""

    def __init__(self, score: str) -> None:
        self._score = score
        self.scores: list[float] = []

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Forecaster)
        self.scores.append(module.scores.overall()[self._score] or math.nan)


class Trainings:
    """Trains settings on one task, whose data are prepared once.

    A Blend's members train apart, and the space changes only the first. So the second is trained only once.
    """

    def __init__(self, task: FlatSettings, score: str) -> None:
        self.config, self.data = open_training(resolve("fit", layer_from(task)))
        self._score, self._kind, self._arguments = score, self.config.model.kind, self.config.model.arguments
        self._own_data, self._partner = self.data, None
        if self._kind is Blend:
            first, second = map(dict, self._arguments["members"])
            partner, day = models()[second.pop("model")](**second), self.data.panel.grid.steps_per_day
            partner.attach(self.data.for_member(partner.input_spec(day)))
            self._train(partner, Callback())
            self._partner = {part: _scaled_errors(partner, part) for part in PARTS}
            self._trust = trust_in_validation(partner)
            self._kind, self._arguments = models()[first.pop("model")], first
            self._own_data = self.data.for_member(self._kind().input_spec(day))
        gc.freeze()  # Or each collection would walk through all tasks.

    def entries(self, settings: Mapping[int, FlatSettings]) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield the entry of each numbered setting, in any order."""
        if self._partner:
            yield from ((number, self.entry(own)) for number, own in settings.items())
            return
        by_shape: dict[tuple[int, int], list[int]] = {}
        for number, own in settings.items():
            by_shape.setdefault((own["model.layers"], own["model.heads"]), []).append(number)
        for numbers in by_shape.values():
            together = Lockstep([self._model(settings[number]) for number in numbers], self.data)
            yield from zip(numbers, together.entries(self.config.trainer["max_steps"]), strict=True)

    def entry(self, settings: FlatSettings) -> dict[str, Any]:
        """Return the final errors and the validation curve. A training that diverges has no errors."""
        errors, curve = self._trained(settings)
        if errors is None:
            return {**dict.fromkeys(PARTS, math.nan), "curve": curve}
        if self._partner:
            pair = np.stack([errors["validation"], self._partner["validation"]], axis=-1)
            share = self._trust * best_weights(pair)[0]
            errors = {part: share * errors[part] + (1 - share) * self._partner[part] for part in PARTS}
        power = {"mae_scaled": 1, "mse_scaled": 2}[self._score]
        finals = {str(part): float(np.mean(np.abs(errors[part]) ** power)) for part in PARTS}
        return {**finals, "curve": curve}

    def _trained(self, settings: FlatSettings) -> tuple[dict[Part, np.ndarray] | None, list[float]]:
        model, curve = self._model(settings), Curve(self._score)
        model.attach(self._own_data)
        try:
            self._train(model, curve)
        except Diverged:
            return None, curve.scores
        return {part: _scaled_errors(model, part) for part in PARTS}, curve.scores

    def _model(self, settings: FlatSettings) -> Any:
        arguments = {name.removeprefix("model."): value for name, value in settings.items()}
        return self._kind(**{**self._arguments, **arguments})

    def _train(self, model: Forecaster, callback: Callback) -> None:
        run_trainer(model, {**self.config.trainer, "enable_progress_bar": False}, callback)


def _scaled_errors(model: Forecaster, part: Part) -> np.ndarray:
    """Return the error at each point that a part scores, by origin, meter and step."""
    data, errors, keys = model.windowed_data, [], []
    for forecast in model.forecast_all(data.scoring_loader(part)):
        rows, origins = (
            key.expand_as(forecast.observed)[forecast.observed].numpy()
            for key in (forecast.rows[..., None], forecast.origins[:, None, None])
        )
        error = (forecast.scored_values - forecast.actual)[forecast.observed].numpy()
        errors.append(error / data.deviation_in(part)[rows])
        keys.append(np.stack([rows, origins]))
    ordered = np.concatenate(errors)[np.lexsort(np.concatenate(keys, axis=1))]
    return ordered[~np.isnan(ordered)]
